//! The environment variables that seeded tests share.

/// The number in the variable `name`, or `default` if it is not set.
pub(crate) fn number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        let parsed = text.parse();
        parsed.unwrap_or_else(|_| panic!("{name} must be a whole number, not `{text}`"))
    })
}

pub(crate) fn seed() -> u64 {
    number("LARDER_SEED", 1)
}
