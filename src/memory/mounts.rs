//! Finds the memory controller's mounts in `/proc/self/mountinfo`.

#[derive(Clone, Copy)]
pub(super) enum Version {
    V1,
    V2,
}

pub(super) struct Mount {
    /// The cgroup that appears at `point`.
    pub subtree: String,
    pub point: String,
}

pub(super) fn of_version(mountinfo: &str, version: Version) -> impl Iterator<Item = Mount> {
    mountinfo.lines().filter_map(move |line| {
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
        Some(Mount {
            subtree: paths.next()?,
            point: paths.next()?,
        })
    })
}

/// The kernel writes these four characters of a path in octal.
fn unescape(path: &str) -> String {
    path.replace(r"\040", " ")
        .replace(r"\011", "\t")
        .replace(r"\012", "\n")
        .replace(r"\134", r"\")
}
