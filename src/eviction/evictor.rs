//! A probation FIFO in front of a main queue, so that a hit moves nothing in any list.
//!
//! - **Probation** takes new keys, as in S3-FIFO. Most are never used again and leave quickly.
//!   One that is hit after the burst of requests that loaded it moves to main.
//! - **Main** holds the entries that have proved useful. It is a CLOCK, whose hand spares an entry that
//!   was hit since its last visit. It also spares a frequently used one, but halves its count of uses,
//!   so that past popularity fades.
//! - **A ghost** is the trace of an evicted key. If the key returns, it is compared with the entry
//!   that main would evict next, its *rival*. It enters main if it was used more recently, which is the
//!   test of LIRS, or clearly more often, which is that of TinyLFU. A key in a loop too long for the
//!   cache passes neither, so main holds on to a part of the loop.
//! - **The share** of probation adapts to the workload: see [`share`](super::share).
//!
//! With `miss_cost`, entries move between the same parts, but are judged by [`cost`].
//!
//! Under LRU every entry is in main, which is sorted by last use once a lap. The front is then the least
//! recently used of all, unless it has been used since the sort, in which case it goes to the back.
//!
//! The size bound belongs to the whole cache and can change, so the evictor is not told of it. Every
//! size here is a fraction of what it now holds.

use super::cost::{self, Appraiser, Scored};
use super::ghosts::{Ghost, Ghosts};
use super::queue::Region::{self, Main, Pinned, Probation};
use super::queue::{Link, Queue, Residents, Standing};
use super::share::{Evidence, LONGEST_WAIT, ProbationShare, STRETCHES_PER_TURNOVER_OF_REGRETS};
use super::usage::{
    History, MAX_HITS, MAX_USES, Ranking, TICKS_PER_TURNOVER, Tick, TickCounter, Usage,
};
use crate::key::KeyHash;
use crate::util::column::{Bucket, Column};

/// Hits in the first third of probation belong to the burst that loaded the entry.
const BURST_DIVISOR: u32 = 3;

/// After sparing this many in a row the hand takes the next, which keeps an eviction short.
pub(super) const MAX_SPARED: u16 = 512;

/// With this many uses, an entry in main survives a lap of the hand without a hit.
const FREQUENT: u8 = 3;

/// A ghost needs this many more uses than its rival to win on frequency alone.
const CLEAR_LEAD: u8 = 2;

/// How far the hand looks for a ghost's rival. If all that it sees are in use, the ghost loses.
const MAX_RIVAL_SEARCH: usize = 8;

/// An entry this many times lighter than the mean of main is cheap enough to keep without a hit.
const LIGHT_DIVISOR: u64 = 8;

/// How often a small segment updates what changes slowly.
const SLOW_TICKS: u32 = 16;

// The worth of an entry in a snapshot holds, from the top: one bit for an entry that is in main or has
// had a hit, four bits of uses, three of hits, and how lately it was used.
const ESTABLISHED: u16 = 1 << 15;
const USES_SHIFT: u32 = 11;
const HITS_SHIFT: u32 = 8;
const MAX_RECENCY: u16 = (1 << HITS_SHIFT) - 1;
const TICKS_PER_RECENCY: Tick = 8;

/// Under LRU, a restored entry is taken to be this many uses old, and so older than any other.
const AGE_OF_RESTORED: u32 = 1 << 30;

/// Orders the entries of one segment for eviction.
///
/// Threads pass the cache lines that they write back and forth, which is most of the cost of a miss on
/// several cores. So the fields are in order: first what a hit reads, which shares the lock's line, then
/// two lines of what every miss writes, one of what few do, and then what is only read.
#[repr(C)]
pub(crate) struct Evictor {
    ticks: TickCounter,
    share: ProbationShare,
    /// For how long the hits on a new entry in probation are ignored.
    burst_ticks: u8,
    /// Whether an entry has had a hit in probation since that last grew for a near miss that lost
    /// to its rival.
    probation_paid_off: bool,
    spared_in_a_row: u16,
    /// The greatest weight admitted lately.
    heaviest_arrival: u64,
    ghosts: Ghosts,
    /// By [`Region`].
    queues: [Queue; 3],

    ranking: Ranking,
    evidence: Evidence,
    /// Under LRU: a usage as of the last sort, and how many steps the hand has left until the next.
    last_sort: (Usage, u32),
    weights: Column<1>,
    /// Present if `miss_cost` is set.
    appraiser: Option<Box<Appraiser>>,
}

/// An entry that has been given a queue, and is about to join it. Room is made for it in between.
pub(crate) struct Arrival {
    pub weight: u64,
    cost: u64,
    usage: Usage,
    region: Region,
    /// It joins at the front, and so is the next to go.
    is_first_out: bool,
}

impl Evictor {
    pub(crate) fn new(ranking: Ranking) -> Self {
        Self {
            ticks: TickCounter::new(ranking),
            share: ProbationShare::new(),
            burst_ticks: 0,
            probation_paid_off: false,
            spared_in_a_row: 0,
            heaviest_arrival: 0,
            queues: [Probation, Main, Pinned].map(Queue::new),
            ghosts: Ghosts::default(),
            weights: Column::default(),
            appraiser: (ranking == Ranking::Cost).then(Box::default),

            ranking,
            evidence: Evidence::new(),
            last_sort: Default::default(),
        }
    }

    /// An evictor with the same settings, and no entries or history.
    pub(crate) fn blank(&self) -> Self {
        Self::new(self.ranking)
    }

    /// Records a hit.
    #[inline]
    pub(crate) fn touch(&self, standing: &Standing) {
        standing.usage.touch(&self.ticks);
    }

    /// Records a miss that no load follows. Like a hit, it needs the lock only for reading.
    pub(crate) fn note_miss(&self, hash: KeyHash) {
        self.ghosts.ask_for(hash, self.now(), LONGEST_WAIT);
    }

    #[inline]
    pub(super) fn now(&self) -> Tick {
        self.ticks.now
    }

    /// The number of entries that can be evicted.
    #[inline]
    pub(crate) fn len(&self) -> u32 {
        self.queue(Probation).len + self.queue(Main).len
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.queue(Probation).weight + self.queue(Main).weight
    }

    #[inline]
    pub(crate) fn weight_of(&self, bucket: Bucket) -> u64 {
        self.weights.get(bucket)
    }

    #[inline]
    pub(crate) fn link_of(&self, standing: &Standing) -> Link {
        self.queue(standing.region()).link_of(standing)
    }

    /// The link of every entry, evictable or not.
    pub(crate) fn links(&self) -> impl Iterator<Item = Link> {
        self.queues.iter().flat_map(Queue::iter)
    }

    /// Gets ready to admit the key with this hash, and names the likely victim.
    #[inline(always)]
    pub(crate) fn look_ahead(&self, hash: KeyHash) -> Bucket {
        let victim = self.queue(Probation).guess();
        self.ghosts.prefetch(hash);
        self.ghosts.prefetch(victim.hash);
        victim.bucket
    }

    // ---- Coming and going ----

    /// Chooses the queue for a key that has no entry. `is_full` tells whether evictions follow.
    #[inline(always)]
    pub(crate) fn admit(
        &mut self,
        hash: KeyHash,
        (weight, cost): (u64, u64),
        is_full: bool,
        residents: &mut dyn Residents,
    ) -> Arrival {
        if weight == 0 {
            return Arrival::new((weight, cost), Pinned, Usage::default());
        } else if self.ticks.is_lru() {
            return Arrival::new((weight, cost), Main, self.ticks.count_arrival(self.len()));
        }
        self.count_miss(is_full);
        self.heaviest_arrival = self.heaviest_arrival.max(weight);
        // Probation is over its target while the cache fills, and after its share shrinks. It keeps
        // enough slack for a heavy arrival, which would otherwise take its room from main.
        let limit = (self.share.of(self.weight())).saturating_add(self.heaviest_arrival);
        if self.queue(Probation).weight > limit {
            self.send_to_back_of_main(Probation, residents, |history| history);
        }
        let mut history = History {
            last_used: self.now(),
            quiet_ticks: self.burst_ticks,
            ..History::default()
        };
        let mut region = Probation;
        if let Some(ghost) = self.ghosts.take(hash, self.len()) {
            region = self.readmit(ghost, (weight, cost), residents);
            (history.quiet_ticks, history.uses) = (0, (ghost.uses + 1).min(MAX_USES));
        }
        if self.ghosts.has_asks() {
            self.answer_asks();
        }
        Arrival::new((weight, cost), region, Usage::new(history, 0))
    }

    #[inline(never)]
    fn answer_asks(&mut self) {
        let [wait, count] = self.ghosts.take_asks();
        let needed = self.share_to_keep(wait.into());
        (self.evidence).asked(count.into(), needed, &mut self.share);
    }

    /// The share that probation needs to keep an entry for `wait` ticks, with some to spare. Ticks count
    /// entries and a share is of weight, so it is more if new entries are heavier than those that stay.
    fn share_to_keep(&self, wait: Tick) -> f32 {
        let turnovers = (1.25 * f32::from(wait) + 4.0) / f32::from(TICKS_PER_TURNOVER);
        let Queue { weight, len, .. } = *self.queue(Probation);
        match len {
            0 => turnovers,
            _ => {
                turnovers * self.len() as f32 * (weight as f32 / len as f32) / self.weight() as f32
            }
        }
    }

    /// Lets an entry that is about to be removed come back with a new weight and cost, but with the
    /// queue and the history that it has earned. `None` if it is or was of weight 0, and so has none.
    pub(crate) fn carry_over(standing: &Standing, (weight, cost): (u64, u64)) -> Option<Arrival> {
        let usage = Usage::new(standing.usage.history(), standing.usage.hits());
        let arrival = Arrival::new((weight, cost), standing.region(), usage);
        (weight > 0 && standing.region() != Pinned).then_some(arrival)
    }

    /// Takes an entry out of its queue, to come back with its history and another weight.
    pub(crate) fn withdraw(&mut self, link: Link, standing: &mut Standing, weight: u64) -> Arrival {
        self.remove(link, standing, false);
        let usage = std::mem::replace(standing, Standing::unqueued()).usage;
        usage.touch(&self.ticks);
        let cost = (self.appraiser.as_ref()).map_or(1, |it| it.costs.get(link.bucket));
        Arrival::new(
            (weight, cost),
            if weight == 0 { Pinned } else { Main },
            usage,
        )
    }

    /// Makes sure that an arrival's queue has room for it. It comes before [`enqueue`](Self::enqueue).
    #[inline(always)]
    pub(crate) fn reserve(&mut self, arrival: &Arrival, residents: &mut dyn Residents) {
        self.queues[arrival.region as usize].reserve(residents);
    }

    /// Puts an entry that has just entered the table in its queue.
    #[inline(always)]
    pub(crate) fn enqueue(&mut self, link: Link, arrival: Arrival, standing: &mut Standing) {
        self.weights.set(link.bucket, arrival.weight);
        let queue = &mut self.queues[arrival.region as usize];
        standing.usage = arrival.usage;
        match arrival.is_first_out {
            true => queue.push_front(link, arrival.weight, standing),
            false => queue.push_back(link, arrival.weight, standing),
        }
        if let Some(appraiser) = &mut self.appraiser {
            appraiser.costs.set(link.bucket, arrival.cost);
            if arrival.region == Main {
                self.shortlist(link, standing.usage.history());
            }
        }
    }

    /// Notes that a value was replaced in place. Neither weight may be 0 unless both are.
    #[inline]
    pub(crate) fn reweigh(&mut self, bucket: Bucket, standing: &Standing, new: (u64, u64)) {
        let (old_weight, (weight, cost)) = (self.weight_of(bucket), new);
        if weight != old_weight {
            let queue = &mut self.queues[standing.region() as usize];
            queue.weight = queue.weight - old_weight + weight;
            self.weights.set(bucket, weight);
        }
        if let Some(appraiser) = &mut self.appraiser {
            appraiser.costs.set(bucket, cost);
        }
    }

    /// Forgets an entry that has left the table. Only one that `was_evicted` leaves a ghost.
    #[inline(always)]
    pub(crate) fn remove(&mut self, link: Link, standing: &Standing, was_evicted: bool) {
        let (region, weight) = (standing.region(), self.weight_of(link.bucket));
        self.queues[region as usize].remove(standing, weight);
        if was_evicted && !self.ticks.is_lru() {
            let (history, entries) = (standing.usage.history(), self.len() + 1);
            self.ghosts.insert(link.hash, history, region, entries);
        }
    }

    // ---- Choosing a victim ----

    /// Moves the hand until it names a victim to make room for `arrival`. There must be an entry that
    /// can be evicted.
    #[inline(always)]
    pub(crate) fn victim_for(&mut self, arrival: &Arrival, residents: &mut dyn Residents) -> Link {
        loop {
            if let Some(victim) = self.move_hand((arrival.weight, arrival.region), None, residents)
            {
                return victim;
            }
        }
    }

    /// Moves the hand once: names a victim and leaves it in place, or spares one entry.
    ///
    /// It never names `spared`. If there is any other entry, repeated calls reach a victim.
    pub(crate) fn step(
        &mut self,
        spared: Option<Link>,
        residents: &mut dyn Residents,
    ) -> Option<Link> {
        self.move_hand((0, Pinned), spared, residents)
    }

    #[inline(always)]
    fn move_hand(
        &mut self,
        (arriving, destination): (u64, Region),
        spared: Option<Link>,
        residents: &mut dyn Residents,
    ) -> Option<Link> {
        if self.ticks.is_lru() {
            return self.least_recently_used(spared, residents);
        }
        let target = self.share.of(self.weight().saturating_add(arriving));
        let joining = arriving * u64::from(destination == Probation);
        let is_over = self.queue(Probation).weight.saturating_add(joining) > target;
        let mut region = if is_over { Probation } else { Main };
        let front = match self.front_except(region, spared, residents) {
            Some(front) => front,
            None => {
                region = if is_over { Main } else { Probation };
                self.front_except(region, spared, residents)?
            }
        };
        let history = residents.of(front).usage.history();
        self.probation_paid_off |= region == Probation && history.referenced;
        let verdict = match self.appraiser {
            None => self.judge_by_use(region, front, history),
            Some(_) => self.judge_by_cost(region, (front, history), spared, residents),
        };
        match verdict {
            Verdict::Spare(history) if self.spared_in_a_row < MAX_SPARED => {
                self.spared_in_a_row += 1;
                self.send_to_back_of_main(region, residents, |_| history);
                None
            }
            Verdict::Spare(_) => Some(front),
            Verdict::Evict(victim) => Some(victim),
        }
        .inspect(|_| self.spared_in_a_row = 0)
    }

    /// Judges the front of a queue. One that is spared uses up the hit or the uses that saved it.
    #[inline(always)]
    fn judge_by_use(&self, region: Region, front: Link, history: History) -> Verdict {
        if history.referenced {
            Verdict::Spare(history.seen())
        } else if region == Main && history.uses >= FREQUENT && !self.share.favours_recency() {
            let uses = history.uses / 2;
            Verdict::Spare(History { uses, ..history })
        } else if region == Probation && self.is_light(front) {
            Verdict::Spare(history)
        } else {
            Verdict::Evict(front)
        }
    }

    #[inline]
    fn is_light(&self, link: Link) -> bool {
        let main = self.queue(Main);
        let scale = u64::from(main.len) * LIGHT_DIVISOR;
        // The first test spares a cache that is bounded by count the second.
        scale < main.weight && scale.saturating_mul(self.weight_of(link.bucket)) < main.weight
    }

    /// Sends a key that has returned to main if it beats its rival, and adjusts the share of probation.
    #[inline(never)]
    fn readmit(
        &mut self,
        ghost: Ghost,
        (weight, cost): (u64, u64),
        residents: &mut dyn Residents,
    ) -> Region {
        let density = || cost::density(cost, weight);
        let wins = match self.appraiser {
            None => self.beats_rival_by_use(ghost, weight, residents),
            Some(_) => self.beats_rival_by_cost(ghost, density(), residents),
        };
        if ghost.region == Probation {
            self.share.key_returned(wins, self.len());
            if let Some(rival) = self.queue(Main).front() {
                let rival_idle = residents.of(rival).usage.history().idle_at(self.now());
                let away = self.now().wrapping_sub(ghost.last_used);
                if self.evidence.note_return(away, rival_idle, self.len()) {
                    let part = STRETCHES_PER_TURNOVER_OF_REGRETS / self.len() as f32;
                    self.share.stretch(self.share_to_keep(away), part);
                }
            }
        }
        if ghost.was_asked_for {
            self.evidence.stored_after_ask(self.len());
        }
        // A loop just too long for the cache makes near misses at any size of probation. It is told
        // apart by making neither winners nor hits in probation.
        if ghost.near_miss
            && (ghost.region == Main || wins || std::mem::take(&mut self.probation_paid_off))
        {
            let appraiser = self.appraiser.as_mut();
            let importance = appraiser.map_or(1.0, |it| it.weigh_near_miss(density()));
            self.share.near_miss(ghost.region, importance, self.len());
        }
        if wins { Main } else { Probation }
    }

    /// Moves the hand to an entry of main with no fresh hit, and compares the ghost with it.
    fn beats_rival_by_use(
        &mut self,
        ghost: Ghost,
        weight: u64,
        residents: &mut dyn Residents,
    ) -> bool {
        let now = self.now();
        // The room that an entry would have taken up while it waited for its next use.
        let occupancy =
            |weight, last_used| u128::from(weight) * u128::from(now.wrapping_sub(last_used));
        for _ in 0..MAX_RIVAL_SEARCH {
            let Some(link) = self.queue(Main).front() else {
                return true;
            };
            let rival = residents.of(link).usage.history();
            if !rival.referenced {
                return ghost.uses >= rival.uses + CLEAR_LEAD
                    || occupancy(weight, ghost.last_used)
                        < occupancy(self.weight_of(link.bucket), rival.last_used);
            }
            self.send_to_back_of_main(Main, residents, History::seen);
        }
        false
    }

    /// Advances the time.
    #[inline(always)]
    fn count_miss(&mut self, is_full: bool) {
        let per_turnover = u32::from(TICKS_PER_TURNOVER);
        // A cache that has just begun to fill is not a tiny cache, whose entries age quickly.
        let turnover = self.len().max(if is_full { 1 } else { per_turnover });
        let ticks = self.ticks.count_miss(turnover);
        // In a small segment every miss is a tick, which is too often for what changes slowly.
        if ticks > 0 && turnover >= per_turnover {
            self.tick(ticks, turnover, is_full);
        } else if u32::from(self.now()) % SLOW_TICKS < ticks {
            self.tick(ticks.max(SLOW_TICKS), turnover, is_full);
        }
    }

    /// Updates whatever changes slowly.
    fn tick(&mut self, ticks: u32, turnover: u32, is_full: bool) {
        let per_turnover = u32::from(TICKS_PER_TURNOVER);
        self.ticks.set_full(is_full);
        // Until something is evicted, LRU too has every entry.
        let late_hits = self.ticks.take_late_hits() * u32::from(!self.ghosts.is_unused());
        self.evidence.pass_time(ticks, late_hits);
        if is_full {
            self.share.decay(ticks);
        }
        let fading = self.heaviest_arrival.div_ceil(per_turnover.into());
        self.heaviest_arrival = (self.heaviest_arrival).saturating_sub(fading * u64::from(ticks));
        // However short probation is, hits within one tick are a burst.
        let burst = (self.queue(Probation).len / BURST_DIVISOR).max(self.len() / per_turnover);
        self.burst_ticks = match u64::from(burst) * u64::from(per_turnover) {
            0 => 0,
            // The present tick may be about to end, so it does not count.
            scaled => scaled.div_ceil(turnover.into()) as u8 + 1,
        };
    }

    #[inline]
    fn queue(&self, region: Region) -> &Queue {
        &self.queues[region as usize]
    }

    /// The front of a queue, once `skipped` has been sent to its back if it was there.
    #[inline(always)]
    fn front_except(
        &mut self,
        region: Region,
        skipped: Option<Link>,
        residents: &mut dyn Residents,
    ) -> Option<Link> {
        let front = self.queue(region).front()?;
        if Some(front) != skipped {
            return Some(front);
        }
        self.move_front(region, region, residents);
        self.queue(region).front().filter(|&next| next != front)
    }

    /// Moves the front of a queue that is not empty to the back of main, and changes its history.
    #[inline]
    fn send_to_back_of_main(
        &mut self,
        from: Region,
        residents: &mut dyn Residents,
        change: impl FnOnce(History) -> History,
    ) {
        let (link, standing) = self.move_front(from, Main, residents);
        let history = change(standing.usage.history());
        standing.usage.set_history(history);
        if from == Probation && self.appraiser.is_some() {
            self.shortlist(link, history);
        }
    }

    fn move_front<'r>(
        &mut self,
        from: Region,
        to: Region,
        residents: &'r mut dyn Residents,
    ) -> (Link, &'r mut Standing) {
        let link = self.queue(from).front().expect("the queue is not empty");
        let weight = self.weight_of(link.bucket);
        self.queues[from as usize].pop_front(weight);
        let queue = &mut self.queues[to as usize];
        queue.reserve(residents);
        let standing = residents.of(link);
        queue.push_back(link, weight, standing);
        (link, standing)
    }

    #[inline(never)]
    fn least_recently_used(
        &mut self,
        spared: Option<Link>,
        residents: &mut dyn Residents,
    ) -> Option<Link> {
        loop {
            if self.last_sort.1 == 0 {
                let (main, ticks) = (&mut self.queues[Main as usize], &self.ticks);
                main.sort(residents, |usage| usage.age(ticks));
                self.last_sort = (Usage::aged(0, ticks), main.len);
            }
            let front = self.front_except(Main, spared, residents)?;
            self.last_sort.1 -= 1;
            if residents.of(front).usage.age(&self.ticks) >= self.last_sort.0.age(&self.ticks) {
                return Some(front);
            }
            self.move_front(Main, Main, residents);
        }
    }

    // ---- Judging by cost ----

    /// Names the victim of main, or judges whether the front of probation is worth more than it.
    #[inline(never)]
    fn judge_by_cost(
        &mut self,
        region: Region,
        (front, history): (Link, History),
        spared: Option<Link>,
        residents: &mut dyn Residents,
    ) -> Verdict {
        self.sample(cost::samples_for(region), residents);
        let is_kept = match (region, self.least_valuable(spared, residents)) {
            (Main, Some(victim)) => return Verdict::Evict(victim.link),
            (_, None) => history.referenced,
            (_, Some(rival)) => {
                // An entry with no hit is recent only because it is new, which says nothing about its
                // next use. It must win on its cost, weight and uses alone.
                let mut idle = rival.idle.min(cost::MAX_IDLE);
                if history.referenced {
                    idle = idle.min(history.idle_at(self.now()));
                }
                cost::value(self.density(front.bucket), history.uses, idle) > rival.value
            }
        };
        match is_kept {
            true => Verdict::Spare(history.seen()),
            false => Verdict::Evict(front),
        }
    }

    /// Compares a key that has returned with main's next victim. The time for which the key was away
    /// stands for its idle time. The use that brought it back is not counted, or in a loop it would beat
    /// a rival whose own turn is about to come.
    fn beats_rival_by_cost(
        &mut self,
        ghost: Ghost,
        density: f32,
        residents: &mut dyn Residents,
    ) -> bool {
        let away = self.now().wrapping_sub(ghost.last_used);
        let rival = self.least_valuable(None, residents);
        rival.is_none_or(|rival| cost::value(density, ghost.uses, away) > rival.value)
    }

    /// Offers `count` entries of main to the shortlist. They are drawn from all over it, because
    /// neighbours in a queue often have like costs. A draw that finds a hole takes the entry at the hand.
    fn sample(&mut self, count: u32, residents: &mut dyn Residents) {
        for _ in 0..count.min(self.queue(Main).len) {
            let fraction = self.appraiser.as_mut().map_or(0, |it| it.draw());
            let drawn = self.queue(Main).part_way(fraction);
            let link = drawn.unwrap_or_else(|| self.move_front(Main, Main, residents).0);
            self.shortlist(link, residents.of(link).usage.history());
        }
    }

    /// Puts an entry of main on the shortlist, if its value is low.
    fn shortlist(&mut self, link: Link, history: History) {
        let value = self.score(link, history).value;
        if let Some(appraiser) = &mut self.appraiser {
            appraiser.offer(value, link.bucket);
        }
    }

    /// The lowest entry on the shortlist that is still in main and has had no hit since it was
    /// listed, or else the entry at the hand. `None` if main has nothing but `spared`.
    fn least_valuable(
        &mut self,
        spared: Option<Link>,
        residents: &mut dyn Residents,
    ) -> Option<Scored> {
        while let Some(&(listed_value, bucket)) = self.appraiser.as_ref()?.shortlist.last() {
            if let Some(standing) = residents.standing(bucket).filter(|it| it.region() == Main) {
                let scored = self.score(self.link_of(standing), standing.usage.history());
                if Some(scored.link) != spared && scored.value <= listed_value {
                    return Some(scored);
                }
            }
            self.appraiser.as_mut()?.shortlist.pop();
        }
        let link = self.front_except(Main, spared, residents)?;
        Some(self.score(link, residents.of(link).usage.history()))
    }

    fn score(&self, link: Link, history: History) -> Scored {
        // While the working set keeps moving, many past uses are no better a sign than one.
        let uses = match self.share.favours_recency() {
            true => history.uses.min(1),
            false => history.uses,
        };
        let idle = history.idle_at(self.now());
        let value = cost::value(self.density(link.bucket), uses, idle);
        Scored { link, idle, value }
    }

    fn cost_of(&self, bucket: Bucket) -> u64 {
        self.appraiser.as_ref().map_or(1, |it| it.costs.get(bucket))
    }

    fn density(&self, bucket: Bucket) -> f32 {
        cost::density(self.cost_of(bucket), self.weight_of(bucket))
    }

    // ---- Snapshots ----

    /// Higher for an entry that would be kept longer. The worths of different segments can be
    /// compared. An entry that is never evicted has the highest.
    pub(crate) fn worth(&self, standing: &Standing) -> u16 {
        let (history, hits) = (standing.usage.history(), standing.usage.hits());
        // Hits in a quiet period are not uses, but they are all that a new entry has to show.
        let (uses, idle) = (history.uses.max(hits.min(1)), history.idle_at(self.now()));
        if standing.region() == Pinned {
            u16::MAX
        } else if self.ticks.is_lru() {
            let age = (u64::from(standing.usage.age(&self.ticks)) << 10) / u64::from(self.len());
            (u16::MAX - 1).saturating_sub(age.try_into().unwrap_or(u16::MAX))
        } else if self.appraiser.is_some() {
            cost::worth(self.density(self.link_of(standing).bucket), uses, idle)
        } else {
            let is_established = standing.region() == Main || hits > 0;
            (u16::from(is_established) * ESTABLISHED)
                | u16::from(uses) << USES_SHIFT
                | u16::from(hits) << HITS_SHIFT
                | MAX_RECENCY.saturating_sub(idle / TICKS_PER_RECENCY)
        }
    }

    /// Like [`admit`](Self::admit), for an entry that had this `worth` in a snapshot. It is put
    /// first in line for eviction, because a snapshot gives the most valuable entries first.
    pub(crate) fn admit_restored(&self, worth: u16, (weight, cost): (u64, u64)) -> Arrival {
        let (mut history, mut hits) = (History::default(), 0);
        let idle = if self.appraiser.is_some() {
            let (uses, idle) = cost::history_for(worth, cost::density(cost, weight));
            history.uses = uses;
            idle
        } else {
            history.uses = (worth >> USES_SHIFT) as u8 & MAX_USES;
            hits = (worth >> HITS_SHIFT) as u8 & MAX_HITS;
            (MAX_RECENCY - (worth & MAX_RECENCY)) * TICKS_PER_RECENCY
        };
        history.last_used = self.now().wrapping_sub(idle);
        let region = if weight == 0 { Pinned } else { Main };
        let usage = match self.ticks.is_lru() {
            true => Usage::aged(AGE_OF_RESTORED + self.len(), &self.ticks),
            false => Usage::new(history, hits),
        };
        Arrival {
            is_first_out: true,
            ..Arrival::new((weight, cost), region, usage)
        }
    }

    // ---- Rebuilding a table ----

    /// Follows the entries to a new table, given the new bucket for each old one.
    pub(crate) fn renumber(&mut self, new_buckets: &[Bucket]) {
        let weights = std::mem::take(&mut self.weights);
        let appraiser = self.appraiser.take();
        self.appraiser = appraiser.as_ref().map(|it| Box::new(it.successor()));
        for link in self.queues.iter_mut().flat_map(Queue::iter_mut) {
            let (old, new) = (link.bucket, new_buckets[link.bucket as usize]);
            link.bucket = new;
            self.weights.set(new, weights.get(old));
            if let Some((from, to)) = appraiser.as_ref().zip(self.appraiser.as_mut()) {
                to.costs.set(new, from.costs.get(old));
            }
        }
    }

    /// For each donor, the evictor that is to take its place, and how many of the `links` it will own.
    pub(crate) fn successors(
        donors: &[&Self],
        links: &[(usize, Link)],
        owner: &dyn Fn(KeyHash) -> usize,
    ) -> Vec<(Self, usize)> {
        let mut counts = vec![0; donors.len()];
        for (_, link) in links {
            counts[owner(link.hash)] += 1;
        }
        let largest = donors.iter().rev().max_by_key(|donor| donor.len());
        let successor = |count| Some((largest?.successor(count), count));
        counts.into_iter().filter_map(successor).collect()
    }

    /// An evictor with no entries, which knows what this one has learnt, and is to hold `entries`.
    pub(super) fn successor(&self, entries: usize) -> Self {
        let appraiser = self.appraiser.as_ref();
        Self {
            queues: [Probation, Main, Pinned].map(Queue::new),
            ghosts: (self.ghosts).fitted(entries.min(self.len() as usize * 2) as u32),
            weights: Column::default(),
            appraiser: appraiser.map(|it| Box::new(it.successor())),
            ticks: self.ticks.clone(),
            last_sort: Default::default(),
            ..*self
        }
    }

    /// The links of one or two evictors, each with the number of its evictor, in the order in which they
    /// are to be queued again. One that was a third of the way along its queue will be so again.
    pub(crate) fn moving_order(donors: &[&Self]) -> Vec<(usize, Link)> {
        let queues = donors.iter().flat_map(|donor| &donor.queues);
        let mut order = Vec::with_capacity(queues.map(|queue| queue.len as usize).sum());
        for region in [Probation, Main, Pinned] {
            let first = donors[0].queue(region);
            let second = donors.get(1).map(|donor| donor.queue(region));
            let others_len = second.map_or(0, |queue| queue.len);
            let (mut others, mut credit) = (second.into_iter().flat_map(Queue::iter), 0);
            for link in first.iter() {
                order.push((0, link));
                credit += others_len;
                while credit >= first.len {
                    credit -= first.len;
                    order.extend(others.next().map(|link| (1, link)));
                }
            }
            order.extend(others.map(|link| (1, link)));
        }
        order
    }

    /// Queues an entry that has moved from `donor`'s table, where it was in the bucket `old`.
    pub(crate) fn adopt(
        &mut self,
        link: Link,
        (donor, old): (&Self, Bucket),
        residents: &mut dyn Residents,
    ) {
        let standing = residents.of(link);
        let (mut history, hits) = (standing.usage.history(), standing.usage.hits());
        // Each evictor has counted its own time, and an entry must keep its age.
        history.last_used = self.now().wrapping_sub(history.idle_at(donor.now()));
        let size = (donor.weight_of(old), donor.cost_of(old));
        let usage = match self.ticks.is_lru() {
            true => Usage::aged(standing.usage.age(&donor.ticks), &self.ticks),
            false => Usage::new(history, hits),
        };
        let arrival = Arrival::new(size, standing.region(), usage);
        self.reserve(&arrival, residents);
        self.enqueue(link, arrival, residents.of(link));
    }
}

/// What the hand has decided about the front of a queue.
enum Verdict {
    /// It goes to the back of main, with this history.
    Spare(History),
    Evict(Link),
}

impl Arrival {
    #[inline]
    fn new((weight, cost): (u64, u64), region: Region, usage: Usage) -> Self {
        Self {
            weight,
            cost,
            usage,
            region,
            is_first_out: false,
        }
    }
}

#[cfg(test)]
impl Evictor {
    /// Asserts that links, places, counts and weights agree.
    pub(crate) fn validate(&self, residents: &mut dyn Residents) {
        for region in [Probation, Main, Pinned] {
            let queue = self.queue(region);
            for link in queue.iter() {
                assert_eq!(residents.of(link).region(), region, "region of {link:?}");
                assert_eq!(self.link_of(residents.of(link)), link, "its place");
                assert_eq!(self.weight_of(link.bucket) == 0, region == Pinned);
            }
            let weight: u64 = queue.iter().map(|link| self.weight_of(link.bucket)).sum();
            assert_eq!(queue.weight, weight, "weight of {region:?}");
            assert_eq!(queue.len as usize, queue.iter().count(), "{region:?}");
            assert_eq!(queue.front(), queue.iter().next(), "front of {region:?}");
        }
    }

    pub(super) fn links_in(&self, region: Region) -> impl Iterator<Item = Link> {
        self.queue(region).iter()
    }

    pub(super) fn take_ghost(&mut self, hash: KeyHash) -> Option<Ghost> {
        self.ghosts.take(hash, self.len())
    }
}
