//! Estimating the hit rate that the cache would have at other sizes.
//!
//! A sample of the keys is fed to *miniatures*: evictors with no keys or values, whose bounds are cut in the
//! same proportion as the keys (Waldspurger and others, "Cache Modeling and Optimization using Miniature
//! Simulations", ATC 2017). Two things make up for so small a sample. Only misses are counted, so a very
//! popular key skews nothing, whether or not it is in the sample. And one miniature has the cache's own size,
//! so the others need only say how the cache's true count of misses would change.
//!
//! Simulating a read costs several hits, which shows only in a cache that hardly ever misses. There the
//! miniatures *rest* for most of the time, and are taken to miss as often as they did just before.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;
use slab::Slab;

use super::evictor::Evictor;
use super::queue::{Link, Residents, Standing};
use super::usage::Ranking;
use crate::clock::{NEVER, Nanos};
use crate::key::KeyHash;
use crate::util::column::Bucket;

/// From a quarter of the bound to four times it, each √2 times the one before.
const SIZES: usize = 9;
const OWN_SIZE: usize = SIZES / 2;

/// The sample is cut until the miniature of the cache's own size has under twice this many entries.
const FEWEST_ENTRIES: f64 = 1000.0;
/// The same if they have weights, since a few heavy keys then decide how much room is left.
const FEWEST_WEIGHTED_ENTRIES: f64 = 3000.0;

const READS_UNTIL_HALVING: f64 = 10e6;
const FEWEST_READS: f64 = 1000.0;
/// The cache's totals are fetched once in this many sampled reads.
const READS_BETWEEN_TOTALS: u32 = 256;

/// A stint is this many sampled reads. If under this share of its reads missed, a rest follows, which is this
/// many times as long.
const STINT: u32 = 1 << 15;
const RARE_MISSES: f64 = 0.005;
const STINTS_PER_REST: f64 = 31.0;

const RECENT: usize = 1024;

thread_local! {
    /// The sampled reads that this thread has made during rests. A shared count would cost what the rest saves.
    static SKIPPED: Cell<u32> = const { Cell::new(0) };
}

/// What the miniatures need to know of a value.
#[derive(Clone, Copy)]
pub(crate) struct Profile {
    pub weight: u64,
    pub cost: u64,
    /// How long it lives however it is used, and how long unused.
    pub lifetime: Nanos,
    pub idle: Nanos,
}

/// The cache's true counts of reads and of misses so far.
pub(crate) type Totals<'a> = &'a dyn Fn() -> [u64; 2];

pub(crate) struct Curve {
    /// A key is in the sample if its lot is at most this.
    last_lot: AtomicU32,
    /// Hashes that have hit in every miniature, mixed with the `epoch` in which they did. Another hit so soon
    /// would teach nothing, so the popular keys seldom take the lock.
    recent: [AtomicU32; RECENT],
    epoch: AtomicU32,
    is_resting: AtomicBool,
    simulation: Mutex<Simulation>,
}

struct Simulation {
    maximum: u64,
    /// How many keys each sampled one stands for. It is a power of two.
    scale: u64,
    miniatures: [Evictor; SIZES],
    slots: HashMap<KeyHash, Bucket>,
    samples: Slab<Sample>,
    /// The last value that was stored, which stands in for one that the miniatures have not seen.
    latest: Profile,
    /// The sum of the sampled values' weights, and their number.
    weighed: (f64, f64),
    /// The slot that was last checked for expiry.
    hand: usize,
    sampled_reads: u32,
    counts: Counts,
    /// The counts when the present stint or rest began.
    earlier: Counts,
    /// During a rest, the counts of the stint before it.
    last_stint: Option<Counts>,
    totals_so_far: [u64; 2],
}

#[derive(Clone, Copy, Default)]
struct Counts {
    reads: f64,
    misses: f64,
    /// Each miniature's misses, scaled up to all the keys.
    by_size: [f64; SIZES],
}

impl Counts {
    fn plus(self, other: Self, times: f64) -> Self {
        Self {
            reads: self.reads + other.reads * times,
            misses: self.misses + other.misses * times,
            by_size: std::array::from_fn(|size| self.by_size[size] + other.by_size[size] * times),
        }
    }
}

/// A sampled key that is in at least one miniature.
struct Sample {
    hash: KeyHash,
    profile: Profile,
    idle_deadline: Nanos,
    /// The cache has missed it, so its next store is one that a larger cache might not have made.
    is_awaited: bool,
    standings: [Option<Standing>; SIZES],
    deadlines: [Nanos; SIZES],
}

/// The samples, as one miniature's evictor sees them.
struct InMiniature<'a>(&'a mut Slab<Sample>, usize);

impl Residents for InMiniature<'_> {
    fn standing(&mut self, bucket: Bucket) -> Option<&mut Standing> {
        self.0.get_mut(bucket as usize)?.standings[self.1].as_mut()
    }
}

fn lot_of(hash: KeyHash) -> u32 {
    hash.get().wrapping_mul(0x2C1B_3C6D)
}

impl Curve {
    pub(crate) fn new(ranking: Ranking, maximum: u64) -> Box<Self> {
        let simulation = Simulation {
            maximum,
            scale: 1,
            miniatures: std::array::from_fn(|_| Evictor::new(ranking)),
            slots: HashMap::default(),
            samples: Slab::new(),
            latest: Profile {
                weight: 1,
                cost: 1,
                lifetime: NEVER,
                idle: NEVER,
            },
            weighed: (0.0, 0.0),
            hand: 0,
            sampled_reads: 0,
            counts: Counts::default(),
            earlier: Counts::default(),
            last_stint: None,

            totals_so_far: [0; 2],
        };
        Box::new(Self {
            last_lot: AtomicU32::new(u32::MAX),
            recent: std::array::from_fn(|_| AtomicU32::new(0)),
            epoch: AtomicU32::new(0),
            is_resting: AtomicBool::new(false),
            simulation: Mutex::new(simulation),
        })
    }

    #[inline(always)]
    pub(crate) fn samples(&self, hash: KeyHash) -> bool {
        lot_of(hash) <= self.last_lot.load(Relaxed)
    }

    /// Whether a read of a sampled key is to be noted. During a rest a few are, to see if that is over.
    #[inline]
    pub(crate) fn wants_read(&self) -> bool {
        !self.is_resting.load(Relaxed)
            || SKIPPED
                .replace(SKIPPED.get().wrapping_add(1))
                .is_multiple_of(READS_BETWEEN_TOTALS)
    }

    /// Notes a read of a sampled key.
    pub(crate) fn read(&self, hash: KeyHash, is_hit: bool, now: Nanos, totals: Totals<'_>) {
        let recent = &self.recent[hash.remixed() as usize % RECENT];
        // The epoch also ends every 30 ms or so, which keeps up with expiry.
        let mark = hash.get() ^ self.epoch.load(Relaxed).wrapping_add((now >> 25) as u32);
        if is_hit && recent.load(Relaxed) == mark && !self.is_resting.load(Relaxed) {
            return;
        }
        let mut simulation = self.simulation.lock();
        if simulation.last_stint.is_some() {
            simulation.catch_up(totals());
        } else if simulation.read(hash, is_hit, now) {
            recent.store(mark, Relaxed);
        }
        let epoch = u32::from(simulation.miniatures[0].now() / 8) << 16;
        if self.epoch.load(Relaxed) != epoch {
            self.epoch.store(epoch, Relaxed);
        }
        simulation.sampled_reads = simulation.sampled_reads.wrapping_add(1);
        if simulation
            .sampled_reads
            .is_multiple_of(READS_BETWEEN_TOTALS)
        {
            simulation.catch_up(totals());
        }
        let is_resting = simulation.last_stint.is_some();
        if self.is_resting.load(Relaxed) != is_resting {
            self.is_resting.store(is_resting, Relaxed);
        }
    }

    /// Notes that a sampled key has been given a value.
    pub(crate) fn stored(&self, hash: KeyHash, profile: Profile, now: Nanos) {
        let simulation = &mut *self.simulation.lock();
        simulation.latest = profile;
        let (weight, count) = &mut simulation.weighed;
        (*weight, *count) = (*weight + profile.weight as f64, *count + 1.0);
        // The first few weights may be far from the mean.
        let entries = simulation.maximum as f64 * *count / weight.max(*count);
        let fewest = if weight > count {
            FEWEST_WEIGHTED_ENTRIES
        } else {
            FEWEST_ENTRIES
        };
        if *count >= 256.0
            && entries >= 2.0 * fewest * simulation.scale as f64
            && simulation.scale < 1 << 24
        {
            simulation.scale *= 2;
            let last_lot = u32::MAX / simulation.scale as u32;
            self.last_lot.store(last_lot, Relaxed);
            simulation.forget_if(|hash| lot_of(hash) > last_lot);
        }
        if self.samples(hash) {
            simulation.store(hash, profile, now);
        }
    }

    /// Notes that a key, or with `None` every key, has been invalidated.
    pub(crate) fn invalidated(&self, hash: Option<KeyHash>) {
        match hash {
            Some(hash) if self.samples(hash) => self.simulation.lock().forget(hash),
            Some(_) => {}
            None => self.simulation.lock().forget_if(|_| true),
        }
    }

    /// Starts counting afresh if the bound has changed.
    pub(crate) fn set_maximum(&self, maximum: u64, totals: Totals<'_>) {
        let simulation = &mut *self.simulation.lock();
        if simulation.maximum == maximum {
            return;
        }
        // The sample grows again for a bound that is far smaller. Its new keys then start cold.
        while simulation.scale > 1 && maximum.saturating_mul(4) <= simulation.maximum {
            (simulation.scale, simulation.maximum) = (simulation.scale / 2, simulation.maximum / 2);
        }
        self.last_lot
            .store(u32::MAX / simulation.scale as u32, Relaxed);
        (simulation.maximum, simulation.totals_so_far) = (maximum, totals());
        (simulation.counts, simulation.earlier, simulation.last_stint) = Default::default();
    }

    pub(crate) fn hit_rate(&self, maximum: u64, totals: Totals<'_>) -> Option<f64> {
        let mut simulation = self.simulation.lock();
        simulation.catch_up(totals());
        let (
            bound,
            Counts {
                reads,
                misses,
                by_size,
            },
        ) = (simulation.maximum, &simulation.counts);
        let is_covered = (bound / 4..=bound.saturating_mul(4)).contains(&maximum);
        if !is_covered || maximum == 0 || *reads < FEWEST_READS {
            return None;
        }
        let place = 2.0 * (maximum as f64 / bound as f64).log2() + OWN_SIZE as f64;
        let below = (place as usize).min(SIZES - 2);
        let beyond = (place - below as f64).clamp(0.0, 1.0);
        let simulated = by_size[below] * (1.0 - beyond) + by_size[below + 1] * beyond;
        // More room saves a share of the true misses, and less room adds to them.
        let estimate = match by_size[OWN_SIZE] {
            own if simulated < own => misses * simulated / own,
            own => misses + simulated - own,
        };
        Some((1.0 - estimate / reads).clamp(0.0, 1.0))
    }
}

impl Simulation {
    fn catch_up(&mut self, totals: [u64; 2]) {
        let [reads, misses] = [0, 1].map(|it| totals[it].saturating_sub(self.totals_so_far[it]));
        let (reads, misses) = (reads as f64, misses as f64);
        let by_size = self.last_stint.map_or([0.0; SIZES], |stint| {
            stint.by_size.map(|it| it * reads / stint.reads)
        });
        self.counts = self.counts.plus(
            Counts {
                reads,
                misses,
                by_size,
            },
            1.0,
        );
        self.totals_so_far = totals;

        let lately = self.counts.plus(self.earlier, -1.0);
        let is_over = match self.last_stint {
            Some(stint) => {
                lately.reads >= STINTS_PER_REST * stint.reads
                    || lately.misses > RARE_MISSES * lately.reads.max(stint.reads)
            }
            None => self.sampled_reads >= STINT,
        };
        if is_over {
            let may_rest = self.last_stint.is_none() && lately.misses < RARE_MISSES * lately.reads;
            if self.counts.reads >= 2.0 * READS_UNTIL_HALVING {
                self.counts = Counts::default().plus(self.counts, 0.5);
            }
            (self.last_stint, self.earlier, self.sampled_reads) =
                (may_rest.then_some(lately), self.counts, 0);
        }
    }

    /// Returns whether every miniature has hit.
    fn read(&mut self, hash: KeyHash, is_hit: bool, now: Nanos) -> bool {
        if self.latest.lifetime.min(self.latest.idle) != NEVER {
            self.sweep(now);
        }
        let slot = self.live_slot(hash, now);
        let mut sample = slot.map(|slot| &mut self.samples[slot as usize]);
        let mut has_missed = false;
        for (size, evictor) in self.miniatures.iter().enumerate() {
            match sample.as_ref().and_then(|it| it.standings[size].as_ref()) {
                Some(standing) => evictor.touch(standing),
                None => {
                    self.counts.by_size[size] += self.scale as f64;
                    has_missed = true;
                }
            }
        }
        if let Some(sample) = &mut sample {
            sample.idle_deadline = now.saturating_add(sample.profile.idle);
            sample.is_awaited = !is_hit || has_missed;
        }
        // After a true miss the weight is not known until the value is stored, which it may never be.
        if is_hit && has_missed {
            let profile = sample.map_or(self.latest, |it| it.profile);
            self.store(hash, profile, now);
        }
        !has_missed
    }

    fn store(&mut self, hash: KeyHash, profile: Profile, now: Nanos) {
        let slot = self.live_slot(hash, now).unwrap_or_else(|| {
            let slot = self.samples.insert(Sample {
                hash,
                profile,
                idle_deadline: now.saturating_add(profile.idle),
                is_awaited: false,
                standings: Default::default(),
                deadlines: [NEVER; SIZES],
            });
            self.slots.insert(hash, slot as Bucket);
            slot as Bucket
        });
        let sample = &mut self.samples[slot as usize];
        let is_awaited = std::mem::take(&mut sample.is_awaited);
        sample.profile = profile;
        for size in 0..SIZES {
            let sample = &mut self.samples[slot as usize];
            let is_there = sample.standings[size].is_some();
            if !(is_there && is_awaited) {
                sample.deadlines[size] = now.saturating_add(profile.lifetime);
            }
            if !is_there {
                self.admit(Link { hash, bucket: slot }, size, profile);
            }
        }
    }

    fn admit(&mut self, link: Link, size: usize, profile: Profile) {
        const FACTORS: [f64; SIZES] = [0.25, 0.354, 0.5, 0.707, 1.0, 1.414, 2.0, 2.828, 4.0];
        // Weights are kept far from overflowing, and none is 0, or it would stay for ever.
        let bound =
            ((self.maximum as f64 * FACTORS[size] / self.scale as f64) as u64).min(u64::MAX / 4);
        let weight = profile.weight.min(bound / 4).max(1);
        let is_full = |evictor: &Evictor| evictor.len() > 0 && evictor.weight() + weight > bound;
        let (evictor, residents) = (
            &mut self.miniatures[size],
            &mut InMiniature(&mut self.samples, size),
        );
        let arrival = evictor.admit(
            link.hash,
            (weight, profile.cost),
            is_full(evictor),
            residents,
        );
        while is_full(&self.miniatures[size]) {
            let residents = &mut InMiniature(&mut self.samples, size);
            let victim = self.miniatures[size].victim_for(&arrival, residents);
            self.remove(victim.bucket, size, true);
        }
        let evictor = &mut self.miniatures[size];
        evictor.reserve(&arrival, &mut InMiniature(&mut self.samples, size));
        let standing =
            self.samples[link.bucket as usize].standings[size].insert(Standing::unqueued());
        evictor.enqueue(link, arrival, standing);
    }

    /// Takes a key out of one miniature, if it is there, and forgets it if that was its last.
    fn remove(&mut self, slot: Bucket, size: usize, was_evicted: bool) {
        if let Some(sample) = self.samples.get_mut(slot as usize)
            && let Some(standing) = sample.standings[size].take()
        {
            let link = Link {
                hash: sample.hash,
                bucket: slot,
            };
            self.miniatures[size].remove(link, &standing, was_evicted);
            if sample.standings.iter().all(Option::is_none) {
                self.slots.remove(&link.hash);
                self.samples.remove(slot as usize);
            }
        }
    }

    fn forget(&mut self, hash: KeyHash) {
        if let Some(&slot) = self.slots.get(&hash) {
            (0..SIZES).for_each(|size| self.remove(slot, size, false));
        }
    }

    fn forget_if(&mut self, condition: impl Fn(KeyHash) -> bool) {
        for hash in Vec::from_iter(self.slots.keys().copied().filter(|&it| condition(it))) {
            self.forget(hash);
        }
    }

    /// A key's slot, once it has left the miniatures in which it has expired.
    fn live_slot(&mut self, hash: KeyHash, now: Nanos) -> Option<Bucket> {
        let slot = *self.slots.get(&hash)?;
        self.expire(slot, now);
        self.samples.contains(slot as usize).then_some(slot)
    }

    fn expire(&mut self, slot: Bucket, now: Nanos) {
        let Some(sample) = self.samples.get(slot as usize) else {
            return;
        };
        if sample.profile.lifetime.min(sample.profile.idle) != NEVER {
            let is_over = sample
                .deadlines
                .map(|it| it.min(sample.idle_deadline) <= now);
            (0..SIZES)
                .filter(|&size| is_over[size])
                .for_each(|size| self.remove(slot, size, false));
        }
    }

    /// Frees the room of expired keys bit by bit, as the cache's own sweeps do.
    fn sweep(&mut self, now: Nanos) {
        self.hand = if self.hand < self.samples.capacity() {
            self.hand + 1
        } else {
            0
        };
        self.expire(self.hand as Bucket, now);
    }
}
