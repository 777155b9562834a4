//! The cgroups that can limit this process's memory, and what is left of each limit.

use std::fs;
use std::path::{Component, Path, PathBuf};

use super::mounts::{self, Version};
use super::{Headroom, statistic};

/// Version 1 writes "no limit" as `i64::MAX`, rounded down to a page.
const UNLIMITED: u64 = 1 << 62;

pub(super) struct Cgroup {
    version: Version,
    directory: PathBuf,
}

/// The process's own cgroup and its ancestors, as far up as they are mounted.
pub(super) fn enclosing(root: &Path) -> Vec<Cgroup> {
    let memberships = read(&root.join("proc/self/cgroup"));
    let Some((version, path)) = memory_membership(&memberships) else {
        return Vec::new();
    };

    let mut cgroups = Vec::new();
    for mount in mounts::of_version(&read(&root.join("proc/self/mountinfo")), version) {
        // A container often has only its own part of the hierarchy mounted.
        let Ok(below_mount) = path.strip_prefix(&mount.subtree) else {
            continue;
        };
        // A process that was moved out of its cgroup namespace sees a path that leaves the mount.
        if below_mount.components().any(|c| c == Component::ParentDir) {
            continue;
        }
        let top = root.join(mount.point.trim_start_matches('/'));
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

impl Cgroup {
    /// `None` if this cgroup has no limit.
    pub(super) fn headroom(&self) -> Option<Headroom> {
        let (limit_file, usage_file, reclaimable_name) = match self.version {
            Version::V1 => (
                "memory.limit_in_bytes",
                "memory.usage_in_bytes",
                "total_inactive_file",
            ),
            Version::V2 => ("memory.max", "memory.current", "inactive_file"),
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
        Some(Headroom {
            limit,
            available: limit.saturating_sub(used),
        })
    }

    /// `None` for a missing file, and for version 2's `max`.
    fn number(&self, file: &str) -> Option<u64> {
        read(&self.directory.join(file)).trim().parse().ok()
    }
}

/// An unreadable file counts as empty. Lossy, so that one odd mount name does not hide the rest.
fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
