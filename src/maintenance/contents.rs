//! A cache as its maintenance sees it, with the key and value types erased.

use std::sync::Arc;

use crate::load::Loads;
#[cfg(feature = "metrics")]
use crate::metrics::Levels;
use crate::store::{ColdValues, Epoch, ExpiryScan, Key, Scan, Value};

/// Each method passes on to the one of its name in the store, or in [`Loads`]. Those that take a
/// scan do one slice of it, and return whether there is more.
pub(super) trait Contents: Send + Sync {
    fn start_reloads(self: Arc<Self>, turn: usize) -> bool;
    fn expire_slice(&self, scan: &mut ExpiryScan) -> bool;
    fn needs_periodic_scan(&self) -> bool;
    fn has_weak_references(&self) -> bool;
    fn collect_abandoned(&self, scan: &mut Scan) -> bool;
    fn coldest_quarter(&self) -> Option<ColdValues>;
    fn release_cold(&self, scan: &mut Scan, cold: &mut ColdValues) -> bool;
    fn open_epochs(&self) -> Vec<Epoch>;
    fn is_empty(&self) -> bool;
    fn entry_count(&self) -> u64;
    #[cfg(feature = "metrics")]
    fn levels(&self) -> Levels;
}

impl<K: Key, V: Value> Contents for Loads<K, V> {
    fn start_reloads(self: Arc<Self>, turn: usize) -> bool {
        Loads::start_reloads(&self, turn)
    }

    fn expire_slice(&self, scan: &mut ExpiryScan) -> bool {
        self.store.expire_slice(scan)
    }

    fn needs_periodic_scan(&self) -> bool {
        self.store.needs_periodic_scan()
    }

    fn has_weak_references(&self) -> bool {
        self.store.has_weak_references()
    }

    fn collect_abandoned(&self, scan: &mut Scan) -> bool {
        self.store.collect_abandoned(scan)
    }

    fn coldest_quarter(&self) -> Option<ColdValues> {
        self.store.coldest_quarter()
    }

    fn release_cold(&self, scan: &mut Scan, cold: &mut ColdValues) -> bool {
        self.store.release_cold(scan, cold)
    }

    fn open_epochs(&self) -> Vec<Epoch> {
        self.store.open_epochs()
    }

    fn is_empty(&self) -> bool {
        self.store.is_empty()
    }

    fn entry_count(&self) -> u64 {
        self.store.entry_count()
    }

    #[cfg(feature = "metrics")]
    fn levels(&self) -> Levels {
        Levels {
            entries: self.store.entry_count(),
            weighted_size: self.store.weighted_size(),
            loads_in_flight: self.store.loads_in_flight(),
            listener_backlog: self.store.listeners.backlog(),
            is_shared_tier_up: self.tier.as_ref().map(|tier| tier.is_up()),
        }
    }
}
