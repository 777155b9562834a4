//! How entries are judged when `miss_cost` is set: by the cost that they save for their room.
//!
//! An entry's *value* is `uses × cost / (weight × idle time)`, much as in Hyperbolic Caching.
//! Values change with every tick, so they cannot be kept in order. Instead a few entries of main are
//! sampled at a time, and the lowest seen wait on a shortlist, as in Redis's eviction pool. The
//! lowest of all is main's next victim, and the rival of any entry that wants a place in main.
//!
//! When costs and weights are all equal, this hits about as often as the default does.

use super::queue::{Link, Region};
use super::usage::{MAX_USES, TICKS_PER_TURNOVER, Tick};
use crate::util::column::{Bucket, Column};

const SHORTLIST_LEN: usize = 8;
/// How many entries are sampled for each victim that main gives up.
const SAMPLES_PER_VICTIM: u32 = 8;
/// How many are sampled for each entry that leaves probation, so that an idle entry is found even
/// while main evicts nothing.
const SAMPLES_PER_CANDIDATE: u32 = 2;

/// The mean density of near misses is taken over about this many.
const NEAR_MISS_MEMORY: f32 = 32.0;
/// One near miss counts for at most this many of average density.
const MAX_IMPORTANCE: f32 = 8.0;

/// Added to every idle time, so that an entry that was just used has a finite value.
const MIN_IDLE: f32 = 4.0;
/// Besides falling with the idle time, a value halves each time that this many ticks pass.
const HALF_LIFE: Tick = 16 * TICKS_PER_TURNOVER;
/// An entry that has been idle for longer than this is worth nothing, whatever its cost.
pub(super) const MAX_IDLE: Tick = 128 * TICKS_PER_TURNOVER;
/// Stands in for a cost of 0, so that such entries are still ranked among themselves.
const MIN_COST: f32 = 1e-9;

/// A worth is the top of a value's bits, which sort as the value does: the exponent, and eight bits of
/// the fraction.
const WORTH_SHIFT: u32 = 15;

/// A worth is the value this many ticks ahead, when merely being new no longer counts for much.
const LOOK_AHEAD: Tick = 4 * TICKS_PER_TURNOVER;

/// The cost of a miss, for each unit of weight.
pub(super) fn density(cost: u64, weight: u64) -> f32 {
    (cost as f32).max(MIN_COST) / weight as f32
}

/// The value of an entry that was used `uses` times after its first, and last `idle` ticks ago.
pub(super) fn value(density: f32, uses: u8, idle: Tick) -> f32 {
    if idle > MAX_IDLE {
        return 0.0;
    }
    let fading = f32::from(1_u16 << (idle / HALF_LIFE));
    density * f32::from(uses + 1) / ((f32::from(idle) + MIN_IDLE) * fading)
}

/// An entry's rank in a snapshot.
pub(super) fn worth(density: f32, uses: u8, idle: Tick) -> u16 {
    (value(density, uses, idle.saturating_add(LOOK_AHEAD)).to_bits() >> WORTH_SHIFT) as u16
}

/// A count of uses and an idle time for an entry of this density, such that the values of restored
/// entries are in proportion to their worths, and the most recent is one turnover old.
///
/// A saved worth can hold any bits, even those of a NaN. The casts saturate, so the result is
/// always in range.
pub(super) fn history_for(worth: u16, density: f32) -> (u8, Tick) {
    let uses_per_tick = f32::from_bits(u32::from(worth) << WORTH_SHIFT) / density;
    let least_idle = f32::from(LOOK_AHEAD) + MIN_IDLE;
    let uses = ((uses_per_tick * least_idle) as u8).min(MAX_USES);
    let turnovers = f32::from(uses + 1) / (uses_per_tick * least_idle);
    let idle = turnovers * f32::from(TICKS_PER_TURNOVER);
    (uses, (idle as Tick).min(HALF_LIFE))
}

/// How many entries of main to sample before the front of `region` is judged.
pub(super) fn samples_for(region: Region) -> u32 {
    match region {
        Region::Main => SAMPLES_PER_VICTIM,
        _ => SAMPLES_PER_CANDIDATE,
    }
}

/// An entry of main, as it was just scored.
pub(super) struct Scored {
    pub link: Link,
    pub idle: Tick,
    pub value: f32,
}

/// What only an evictor with `miss_cost` keeps.
#[derive(Default)]
pub(super) struct Appraiser {
    pub costs: Column<1>,
    /// The least valuable entries of main sampled so far, with the lowest last. The list is
    /// not told of hits or removals, so an entry is scored again before it is relied on.
    pub shortlist: Vec<(f32, Bucket)>,
    mean_near_miss_density: f32,
    /// Where the last draw fell, as a fraction of 2^32.
    cursor: u32,
}

impl Appraiser {
    /// The appraiser of a table whose buckets have been renumbered.
    pub(super) fn successor(&self) -> Self {
        Self {
            costs: Column::default(),
            shortlist: Vec::new(),
            ..*self
        }
    }

    /// How much the near miss of a key of this density matters, where 1 is the recent average.
    /// Without this, many cheap near misses would take room from a few costly entries.
    pub(super) fn weigh_near_miss(&mut self, density: f32) -> f32 {
        let mean = &mut self.mean_near_miss_density;
        *mean += (density - *mean) / NEAR_MISS_MEMORY;
        (density / *mean).min(MAX_IMPORTANCE)
    }

    /// How far along main to look next, as a fraction of 2^32. Steps of the golden ratio cover it evenly.
    pub(super) fn draw(&mut self) -> u32 {
        self.cursor = self.cursor.wrapping_add(0x9e37_79b9);
        self.cursor
    }

    pub(super) fn offer(&mut self, value: f32, bucket: Bucket) {
        let list = &mut self.shortlist;
        if list.len() == SHORTLIST_LEN && value >= list[0].0 {
            return;
        }
        list.retain(|&(_, listed)| listed != bucket);
        if list.len() == SHORTLIST_LEN {
            list.remove(0);
        }
        let place = list.partition_point(|&(listed, _)| listed > value);
        list.insert(place, (value, bucket));
    }
}
