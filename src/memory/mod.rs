//! The default signal of memory pressure, read from Linux's `/proc` and cgroup files.

mod cgroup;
mod mounts;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;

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
    let cgroups = cgroup::enclosing(root);
    let meminfo = root.join("proc/meminfo");

    let measure = move || {
        let system = system_headroom(&meminfo);
        cgroups
            .iter()
            .filter_map(cgroup::Cgroup::headroom)
            // The system runs out before such a limit is reached.
            .filter(|cgroup| system.is_none_or(|system| cgroup.limit <= system.limit))
            .min_by_key(|cgroup| cgroup.available)
            .or(system)
    };
    measure()?;
    Some(move || measure().is_some_and(Headroom::is_nearly_used_up))
}

/// An amount of memory and how much of it is left, in bytes.
#[derive(Clone, Copy)]
struct Headroom {
    limit: u64,
    available: u64,
}

impl Headroom {
    fn is_nearly_used_up(self) -> bool {
        self.available < self.limit.div_ceil(10)
    }
}

fn system_headroom(meminfo: &Path) -> Option<Headroom> {
    let meminfo = fs::read_to_string(meminfo).ok()?;
    let bytes = |name| statistic(&meminfo, name)?.checked_mul(1024);
    Some(Headroom {
        limit: bytes("MemTotal:")?,
        available: bytes("MemAvailable:")?,
    })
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
