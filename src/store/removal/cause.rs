//! Why a value left the cache.

/// Why a value left the cache, as told to a
/// [`removal_listener`](crate::CacheBuilder::removal_listener).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was invalidated or deleted, or a reload found the key gone.
    Explicit,
    /// A new value was stored under its key.
    Replaced,
    /// Its lifetime had ended, whatever it was that then removed it.
    Expired,
    /// It was evicted to keep the size bound, or was heavier than the whole bound.
    Size,
    /// Its weak key or value had no other owner, or it was soft and memory was short.
    Collected,
}

impl RemovalCause {
    /// Whether the cache removed the value of its own accord: `Expired`, `Size` or `Collected`.
    #[must_use]
    pub fn was_evicted(self) -> bool {
        matches!(self, Self::Expired | Self::Size | Self::Collected)
    }
}
