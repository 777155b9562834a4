//! The default signal of memory pressure, read from Linux's `/proc` and cgroup files.

use std::fs;
use std::path::{Component, Path, PathBuf};

/// Version 1 writes "no limit" as `i64::MAX`, rounded down to a page.
const UNLIMITED: u64 = 1 << 62;

/// Tells whether under a tenth of the memory is available: of the cgroup's limit if there is one,
/// else of the system's. `None` where neither can be read.
pub(crate) fn system_signal() -> Option<impl Fn() -> bool + Send + Sync + 'static> {
    if cfg!(target_os = "linux") {
        signal_under(Path::new("/"))
    } else {
        None
    }
}

fn signal_under(root: &Path) -> Option<impl Fn() -> bool + Send + Sync + use<>> {
    // Mount tables can be huge, so cgroups are located once. Their limits are read on every call.
    let cgroups = enclosing_cgroups(root);
    let meminfo = root.join("proc/meminfo");

    let measure = move || {
        let system = system_headroom(&meminfo);
        // The system runs out before a higher limit than its own is reached.
        let is_reachable = |it: &Headroom| system.is_none_or(|system| it.limit <= system.limit);
        let limits = cgroups.iter().filter_map(Cgroup::headroom);
        let tightest = limits.filter(is_reachable).min_by_key(|it| it.available);
        tightest.or(system)
    };
    measure()?;
    Some(move || measure().is_some_and(|it| it.available < it.limit.div_ceil(10)))
}

/// An amount of memory and how much of it is left, in bytes.
#[derive(Clone, Copy)]
struct Headroom {
    limit: u64,
    available: u64,
}

fn system_headroom(meminfo: &Path) -> Option<Headroom> {
    let meminfo = fs::read_to_string(meminfo).ok()?;
    let bytes = |name| statistic(&meminfo, name)?.checked_mul(1024);
    Some(Headroom {
        limit: bytes("MemTotal:")?,
        available: bytes("MemAvailable:")?,
    })
}

#[derive(Clone, Copy)]
enum Version {
    V1,
    V2,
}

struct Cgroup {
    version: Version,
    directory: PathBuf,
}

impl Cgroup {
    /// `None` if this cgroup has no limit.
    fn headroom(&self) -> Option<Headroom> {
        let (limit_file, usage_file) = match self.version {
            Version::V1 => ("memory.limit_in_bytes", "memory.usage_in_bytes"),
            Version::V2 => ("memory.max", "memory.current"),
        };
        let reclaimable_name = match self.version {
            Version::V1 => "total_inactive_file",
            Version::V2 => "inactive_file",
        };
        let statistics = read(&self.directory.join("memory.stat"));

        // Version 1 also tells of a limit set on an ancestor that a container cannot see.
        let inherited = statistic(&statistics, "hierarchical_memory_limit");
        let limit = self.number(limit_file)?.min(inherited.unwrap_or(u64::MAX));
        if limit >= UNLIMITED {
            return None;
        }
        let reclaimable = statistic(&statistics, reclaimable_name).unwrap_or(0);
        let used = self.number(usage_file)?.saturating_sub(reclaimable);
        let available = limit.saturating_sub(used);
        Some(Headroom { limit, available })
    }

    /// `None` for a missing file, and for version 2's `max`.
    fn number(&self, file: &str) -> Option<u64> {
        read(&self.directory.join(file)).trim().parse().ok()
    }
}

/// The process's own cgroup and its ancestors, as far up as they are mounted.
fn enclosing_cgroups(root: &Path) -> Vec<Cgroup> {
    let memberships = read(&root.join("proc/self/cgroup"));
    let Some((version, path)) = memory_membership(&memberships) else {
        return Vec::new();
    };

    let mut cgroups = Vec::new();
    let mounts = read(&root.join("proc/self/mountinfo"));
    for (subtree, point) in mounts.lines().filter_map(|it| memory_mount(it, version)) {
        // A container often has only its own part of the hierarchy mounted.
        let Ok(below_mount) = path.strip_prefix(&subtree) else {
            continue;
        };
        // A process that was moved out of its cgroup namespace sees a path that leaves the mount.
        if below_mount.components().any(|c| c == Component::ParentDir) {
            continue;
        }
        let top = root.join(point.trim_start_matches('/'));
        cgroups.extend(below_mount.ancestors().map(|ancestor| Cgroup {
            version,
            directory: top.join(ancestor),
        }));
    }
    cgroups
}

/// Picks from `id:controllers:path` lines. Where both versions are mounted, version 2 has only the
/// controllers that version 1 does not.
fn memory_membership(memberships: &str) -> Option<(Version, &Path)> {
    let path_for = |controller| {
        memberships.lines().find_map(|line| {
            let (_id, rest) = line.split_once(':')?;
            let (controllers, path) = rest.split_once(':')?;
            let is_listed = controllers.split(',').any(|listed| listed == controller);
            is_listed.then_some(Path::new(path))
        })
    };
    match path_for("memory") {
        Some(path) => Some((Version::V1, path)),
        None => Some((Version::V2, path_for("")?)),
    }
}

/// If a line of `mountinfo` mounts the memory controller: the cgroup that is mounted, and where.
fn memory_mount(line: &str, version: Version) -> Option<(String, String)> {
    // id parent device subtree point options [tags...] - type source filesystem-options
    let (mount, filesystem) = line.split_once(" - ")?;
    let mut filesystem = filesystem.split(' ');
    let (kind, options) = (filesystem.next()?, filesystem.nth(1)?);
    let is_wanted = match version {
        Version::V1 => kind == "cgroup" && options.split(',').any(|name| name == "memory"),
        Version::V2 => kind == "cgroup2",
    };
    if !is_wanted {
        return None;
    }
    let mut paths = mount.split(' ').skip(3).map(unescape);
    Some((paths.next()?, paths.next()?))
}

/// The kernel writes these four characters of a path in octal.
fn unescape(path: &str) -> String {
    path.replace(r"\040", " ")
        .replace(r"\011", "\t")
        .replace(r"\012", "\n")
        .replace(r"\134", r"\")
}

/// Finds a number in a file of `name number` lines.
fn statistic(file: &str, name: &str) -> Option<u64> {
    file.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        if words.next()? != name {
            return None;
        }
        words.next()?.parse().ok()
    })
}

/// An unreadable file counts as empty. Lossy, so that one odd mount name does not hide the rest.
fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::signal_under;

    const MIB: u64 = 1024 * 1024;
    const V1_UNLIMITED_MIB: u64 = i64::MAX as u64 / MIB;

    /// A fake file system. Amounts are in MiB, and the system has 10,000.
    struct Machine(TempDir);

    impl Machine {
        fn empty() -> Self {
            Self(TempDir::new().unwrap())
        }

        fn in_v2(cgroup: &str) -> Self {
            let machine = Self::empty();
            machine.set_available(5_000);
            machine.write("proc/self/cgroup", &format!("0::{cgroup}\n"));
            machine.write(
                "proc/self/mountinfo",
                "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
                 30 22 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n",
            );
            machine
        }

        /// Version 2 is mounted too, without the memory controller.
        fn in_v1(cgroup: &str, mounted_subtree: &str) -> Self {
            let machine = Self::empty();
            machine.set_available(5_000);
            machine.write(
                "proc/self/cgroup",
                &format!("0::/\n5:cpu,cpuacct:/other\n4:blkio,memory:{cgroup}\n"),
            );
            machine.write(
                "proc/self/mountinfo",
                &format!(
                    "31 22 0:27 / /unified rw - cgroup2 cgroup2 rw\n\
                     32 22 0:28 / /cpu rw - cgroup cgroup rw,cpu,cpuacct\n\
                     33 22 0:29 {mounted_subtree} /cg rw - cgroup cgroup rw,blkio,memory\n"
                ),
            );
            machine
        }

        fn write(&self, path: &str, contents: &str) {
            let path = self.0.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, contents).unwrap();
        }

        fn write_mib(&self, path: &str, amount: u64) {
            self.write(path, &format!("{}\n", amount * MIB));
        }

        fn set_available(&self, available: u64) {
            let kib = available * 1024;
            self.write(
                "proc/meminfo",
                &format!("MemTotal:  10240000 kB\nMemFree:  1 kB\nMemAvailable:  {kib} kB\n"),
            );
        }

        fn set_v2(&self, directory: &str, used: u64, limit: u64) {
            self.write_mib(&format!("{directory}/memory.current"), used);
            self.write_mib(&format!("{directory}/memory.max"), limit);
        }

        fn set_v1(&self, directory: &str, used: u64, limit: u64) {
            self.write_mib(&format!("{directory}/memory.usage_in_bytes"), used);
            self.write_mib(&format!("{directory}/memory.limit_in_bytes"), limit);
        }

        fn is_under_pressure(&self) -> bool {
            signal_under(self.0.path()).expect("a signal")()
        }
    }

    #[test]
    fn there_is_no_signal_without_readable_figures() {
        let machine = Machine::empty();
        assert!(signal_under(machine.0.path()).is_none());
        machine.write("proc/meminfo", "MemTotal: lots\n");
        assert!(signal_under(machine.0.path()).is_none());
    }

    #[test]
    fn the_system_is_under_pressure_below_a_tenth() {
        let machine = Machine::empty();
        machine.set_available(1_000);
        assert!(!machine.is_under_pressure());
        machine.set_available(999);
        assert!(machine.is_under_pressure());
    }

    #[test]
    fn one_signal_follows_usage_and_limits_as_they_change() {
        let machine = Machine::in_v2("/app");
        let signal = signal_under(machine.0.path()).unwrap();
        assert!(!signal());
        for (used, limit, expected) in [
            (900, 1_000, false),
            (901, 1_000, true),
            (901, 2_000, false),
            (901, 500, true),
        ] {
            machine.set_v2("cg/app", used, limit);
            assert_eq!(signal(), expected, "{used} of {limit}");
        }
        fs::remove_dir_all(machine.0.path()).unwrap();
        assert!(!signal());
    }

    #[test]
    fn a_cgroup_limit_takes_the_place_of_the_system() {
        let machine = Machine::in_v2("/app");
        machine.set_v2("cg/app", 100, 1_000);
        machine.set_available(500);
        assert!(!machine.is_under_pressure());
    }

    #[test]
    fn a_limit_that_cannot_be_reached_leaves_it_to_the_system() {
        let v2 = Machine::in_v2("/app");
        v2.set_available(500);
        v2.set_v2("cg/app", 100, 20_000);
        assert!(v2.is_under_pressure());
        v2.write("cg/app/memory.max", "max\n");
        assert!(v2.is_under_pressure());

        let v1 = Machine::in_v1("/app", "/");
        v1.set_available(500);
        v1.set_v1("cg/app", 100, V1_UNLIMITED_MIB);
        assert!(v1.is_under_pressure());
    }

    #[test]
    fn inactive_file_cache_is_available() {
        let v2 = Machine::in_v2("/app");
        v2.set_v2("cg/app", 990, 1_000);
        v2.write("cg/app/memory.stat", "active_file 500000000\n");
        assert!(v2.is_under_pressure());
        v2.write("cg/app/memory.stat", "anon 1\ninactive_file 500000000\n");
        assert!(!v2.is_under_pressure());

        let v1 = Machine::in_v1("/app", "/");
        v1.set_v1("cg/app", 990, 1_000);
        assert!(v1.is_under_pressure());
        v1.write(
            "cg/app/memory.stat",
            "inactive_file 0\ntotal_inactive_file 500000000\n",
        );
        assert!(!v1.is_under_pressure());
    }

    #[test]
    fn the_ancestor_with_least_room_decides() {
        let machine = Machine::in_v2("/pods/pod/app");
        machine.set_v2("cg/pods/pod/app", 100, 500);
        machine.set_v2("cg/pods", 7_900, 8_000);
        assert!(machine.is_under_pressure());
        machine.set_v2("cg/pods", 7_300, 8_000);
        assert!(!machine.is_under_pressure());
    }

    #[test]
    fn a_cgroup_namespace_has_its_limit_at_the_mount_point() {
        let machine = Machine::in_v2("/");
        machine.set_v2("cg", 950, 1_000);
        assert!(machine.is_under_pressure());
    }

    #[test]
    fn a_cgroup_outside_the_namespace_is_not_guessed_at() {
        let machine = Machine::in_v2("/../elsewhere");
        machine.set_v2("cg", 950, 1_000);
        assert!(!machine.is_under_pressure());
    }

    #[test]
    fn a_mounted_subtree_is_taken_off_the_path() {
        let machine = Machine::in_v1(r"/machine/my\x2dbox/app", r"/machine/my\134x2dbox");
        machine.set_v1("cg/app", 950, 1_000);
        assert!(machine.is_under_pressure());
    }

    #[test]
    fn a_hidden_ancestors_limit_counts_in_version_1() {
        let machine = Machine::in_v1("/docker/abc", "/docker/abc");
        machine.set_v1("cg", 950, V1_UNLIMITED_MIB);
        assert!(!machine.is_under_pressure());
        let statistics = format!("hierarchical_memory_limit {}\n", 1_000 * MIB);
        machine.write("cg/memory.stat", &statistics);
        assert!(machine.is_under_pressure());
    }

    #[test]
    fn the_real_system_has_a_signal_if_it_has_proc() {
        let has_proc = cfg!(target_os = "linux") && fs::exists("/proc/meminfo").unwrap();
        assert_eq!(super::system_signal().is_some(), has_proc);
    }
}
