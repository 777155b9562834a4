//! Which keys were written while a bulk load was running.
//!
//! A key that nobody asked for has no flight for a write to detach. So while any batch is open, each
//! segment notes the hashes it writes, and such a key is stored only if it is not among them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use crossbeam_utils::CachePadded;
use foldhash::HashMap;

use super::KeyHash;
use crate::clock::Nanos;
use crate::util::sync::interleave;

/// A journal keeps between one and two pages. A batch that outlasts them loses its extra keys.
const PAGE: usize = 4096;

/// When a batch began: its number among all batches, and the time.
pub(crate) struct BatchStart {
    number: u64,
    pub(super) time: Nanos,
    counts: Arc<CachePadded<Counts>>,
}

impl Drop for BatchStart {
    fn drop(&mut self) {
        self.counts.open.fetch_sub(1, SeqCst);
    }
}

#[derive(Default)]
pub(super) struct OpenBatches(Arc<CachePadded<Counts>>);

#[derive(Default)]
struct Counts {
    open: AtomicUsize,
    started: AtomicU64,
}

impl OpenBatches {
    pub fn open(&self, time: Nanos) -> BatchStart {
        self.0.open.fetch_add(1, SeqCst);
        interleave();
        let number = self.0.started.fetch_add(1, SeqCst) + 1;
        let counts = self.0.clone();
        BatchStart {
            number,
            time,
            counts,
        }
    }

    /// The number of the newest batch, if any is open.
    #[inline]
    pub fn newest(&self) -> Option<u64> {
        interleave();
        (self.0.open.load(SeqCst) > 0).then(|| self.0.started.load(SeqCst))
    }
}

/// Maps a hash to the newest batch that had started when it was written.
#[derive(Default)]
pub(super) struct Journal {
    page: HashMap<KeyHash, u64>,
    previous_page: HashMap<KeyHash, u64>,
    /// Batches up to this one may have missed a write to any key.
    barred: u64,
}

impl Journal {
    #[inline]
    pub fn note(&mut self, hash: KeyHash, newest_batch: Option<u64>) {
        let Some(newest_batch) = newest_batch else {
            if !self.page.is_empty() {
                *self = Self::default();
            }
            return;
        };
        if self.page.len() >= PAGE {
            let dropped =
                std::mem::replace(&mut self.previous_page, std::mem::take(&mut self.page));
            self.barred = dropped.into_values().fold(self.barred, u64::max);
        }
        self.page.insert(hash, newest_batch);
    }

    pub fn note_all(&mut self, newest_batch: Option<u64>) {
        self.barred = newest_batch.unwrap_or(self.barred);
    }

    pub fn is_untouched_since(&self, hash: KeyHash, start: &BatchStart) -> bool {
        let written = self.page.get(&hash).or(self.previous_page.get(&hash));
        written.map_or(self.barred, |&batch| batch.max(self.barred)) < start.number
    }
}
