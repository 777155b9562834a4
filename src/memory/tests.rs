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
