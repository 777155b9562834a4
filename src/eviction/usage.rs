//! What a hit records.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The policy's time, which misses advance. It wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
pub(crate) struct Tick(pub u32);

const HIT_BITS: u32 = 2;
const MAX_HITS: u32 = (1 << HIT_BITS) - 1;
const MAX_BURST: u32 = 255;

/// When an entry was last used, and how often.
#[derive(Default)]
pub(crate) struct Usage(AtomicU32);

impl Usage {
    pub(super) fn quiet_until(tick: Tick) -> Self {
        Self(AtomicU32::new(tick.0 << HIT_BITS))
    }

    /// Records a hit.
    #[inline]
    pub fn touch(&self, now: Tick) {
        let word = self.0.load(Relaxed);
        let now = now.0 << HIT_BITS;
        if word.wrapping_sub(now) >> HIT_BITS > MAX_BURST {
            let hits = ((word & MAX_HITS) + 1).min(MAX_HITS);
            self.0.store(now | hits, Relaxed);
        }
    }

    pub(super) fn last_used(&self) -> u16 {
        (self.0.load(Relaxed) >> HIT_BITS) as u16
    }

    /// Takes away up to `most` hits, and tells whether there were any.
    pub(super) fn spend(&self, most: u32) -> bool {
        let word = self.0.load(Relaxed);
        let spent = (word & MAX_HITS).min(most);
        if spent > 0 {
            self.0.store(word - spent, Relaxed);
        }
        spent > 0
    }
}
