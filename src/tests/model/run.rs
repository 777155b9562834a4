//! Running one program on the cache, with the model alongside.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::{FutureExt, LocalBoxFuture, MaybeDone, maybe_done};
use futures::poll;

use super::config::{Cache, Config};
use super::program::{Change, KEYS, Key, Millis, Operation, Request, Traits, Value, is_odd};
use super::reference::{Claim, Items, Model, Report, SWEEP_DELAY};
use super::requests::{Reply, as_returned, call, claim_for};
use super::source::Source;
use crate::CacheStats;
use crate::error::catch;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Oracle {
    Model,
    ValidatorOnly,
}

struct Caller {
    request: Request,
    reply: MaybeDone<LocalBoxFuture<'static, (Reply, Option<Report>)>>,
    claim: Option<Claim>,
}

struct Run<'a> {
    cache: Cache,
    source: Arc<Source>,
    model: Option<Model<'a>>,
    callers: Vec<Caller>,
    /// The values known to have been stored.
    stored: BTreeSet<u32>,
}

pub(super) fn run(config: &Config, program: &[Operation], oracle: Oracle) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    // Tokio's budget would add waits that the model knows nothing of.
    runtime.block_on(tokio::task::unconstrained(async {
        let source = Arc::<Source>::default();
        let cache = config.build(&source);
        source.store.get_or_init(|| Arc::downgrade(cache.store()));
        let mut run = Run {
            cache,
            source,
            model: (oracle == Oracle::Model).then(|| Model::new(config)),
            callers: Vec::new(),
            stored: BTreeSet::new(),
        };
        for operation in program {
            match *operation {
                Operation::Ask(Request::Init(key)) if !config.loading.inits => {
                    run.step(&Operation::Ask(Request::GetWith(key))).await;
                }
                Operation::Ask(Request::EntryInit(key, options)) if !config.loading.inits => {
                    run.step(&Operation::Ask(Request::EntryGet(key, options)))
                        .await;
                }
                Operation::Ask(Request::InitAll(ref keys)) => {
                    // The model does not say what becomes of a load that is offered to a caller who is
                    // busy with other keys. So a call that would wait for a key asks for that one alone.
                    let awaited = keys
                        .iter()
                        .find(|&&key| run.model(|it| it.would_wait(key)) == Some(true));
                    let request = match config.loading.inits {
                        true => Request::InitAll(awaited.map_or(keys.clone(), |&key| vec![key])),
                        false => Request::GetAllWith(keys.clone()),
                    };
                    run.step(&Operation::Ask(request)).await;
                }
                _ => run.step(operation).await,
            }
        }
        run.finish().await;
    }));
}

impl<'a> Run<'a> {
    async fn step(&mut self, operation: &Operation) {
        self.apply(operation).await;
        self.model(Model::note_awaited);
        self.source.log_absences();
        self.follow_events();
        self.settle().await;
        self.source.log_absences();
        self.follow_events();
        self.check_callers();
        self.cache.store().validate();
        self.stored.extend(self.cache.iter().map(|(_, v)| v.id));
        if let Some(model) = &self.model {
            let was_clean_up = matches!(operation, Operation::Ask(Request::CleanUp));
            (model.entries).assert_swept(if was_clean_up { 0 } else { SWEEP_DELAY });
            compare(&self.cache, model);
        }
    }

    /// Acts on the model, if there is one.
    fn model<T>(&mut self, act: impl FnOnce(&mut Model<'a>) -> T) -> Option<T> {
        self.model.as_mut().map(act)
    }

    async fn apply(&mut self, operation: &Operation) {
        let cache = self.cache.clone();
        match *operation {
            Operation::Ask(ref request) => self.ask(request).await,
            Operation::GetIfPresent(key) => {
                let value = cache.get_if_present(&key);
                self.model(|model| assert_eq!(value, model.get_if_present(key)));
            }
            Operation::Insert(key, traits) => {
                let value = self.source.new_value(traits);
                self.inserted(key, value, None, catch(|| cache.insert(key, value)).is_ok());
            }
            Operation::InsertFor(key, traits, lifetime) => {
                let value = self.source.new_value(traits);
                let selector = cache
                    .entry(&key)
                    .expire_after(Duration::from_millis(lifetime));
                let is_stored = catch(|| selector.insert(value)).is_ok();
                self.inserted(key, value, Some(lifetime), is_stored);
            }
            Operation::EntryIfPresent(key) => {
                let entry = cache.entry(&key).get_if_present();
                let found = entry.map(|entry| (*entry.value(), Report::of(&entry)));
                self.model(|model| {
                    let value = model.get_if_present(key);
                    assert_eq!(found, value.map(|it| (it, model.entries.report_hit(key))));
                });
            }
            Operation::SetTimeLeft(key, left) => {
                let is_set = cache.entry(&key).set_time_left(Duration::from_millis(left));
                self.model(|model| assert_eq!(is_set, model.entries.set_time_left(key, left)));
            }
            Operation::Compute(key, traits) => self.compute(key, traits),
            Operation::Invalidate(key) => {
                cache.invalidate(&key);
                self.model(|model| model.invalidate(key));
            }
            Operation::InvalidateIf { odd } => {
                let condemns = |value: &Value| value.id % 2 == u32::from(odd);
                cache.invalidate_if(|_, value| condemns(value));
                self.model(|model| model.invalidate_if(condemns));
            }
            Operation::InvalidateKeysIf { odd } => {
                let condemns = |key: &Key| key % 2 == Key::from(odd);
                cache.invalidate_keys_if(condemns);
                self.model(|model| model.invalidate_keys_if(condemns));
            }
            Operation::InvalidateTag(tag) => {
                cache.invalidate_tag(tag);
                self.model(|model| model.invalidate_tag(tag));
            }
            Operation::Remove(key) => {
                let value = cache.remove(&key);
                self.model(|model| assert_eq!(value, model.remove(key)));
            }
            Operation::RemoveIf(key) => {
                let value = cache.remove_if(&key, is_odd);
                self.model(|model| {
                    let passing = model.entries.live_value(key).filter(is_odd);
                    assert_eq!(value, passing.and_then(|_| model.remove(key)));
                });
            }
            Operation::InvalidateAll => {
                cache.invalidate_all();
                self.model(|model| (0..KEYS).for_each(|key| model.invalidate(key)));
            }
            Operation::SetMaximum(maximum) => {
                cache.policy().set_maximum(maximum);
                self.model(|model| model.entries.set_maximum(maximum));
            }
            Operation::Advance(by) => {
                self.model(|model| model.advance(by));
                tokio::time::advance(Duration::from_millis(by)).await;
            }
            Operation::Cancel(caller) if !self.callers.is_empty() => {
                let claim = self.callers.remove(caller % self.callers.len()).claim;
                self.model(|model| claim.map(|claim| model.leave(&claim)));
            }
            Operation::Cancel(_) => {}
            Operation::Script(key, how) => drop(self.source.state().script.insert(key, how)),
            Operation::Volunteer(key) => self.source.state().volunteered = key,
            Operation::Hold(holds) => self.source.state().holds = holds,
            Operation::Release { call, keys } => {
                if let Some(gate) = self.source.state().gates.values().cycle().nth(call) {
                    gate.add_permits(keys);
                }
            }
        }
    }

    fn inserted(&mut self, key: Key, value: Value, lifetime: Option<Millis>, is_stored: bool) {
        self.stored.extend(is_stored.then_some(value.id));
        let expected = self.model(|model| model.insert(key, value, lifetime));
        assert!(expected.is_none_or(|it| it == is_stored), "a panic");
    }

    fn compute(&mut self, key: Key, traits: Option<Traits>) {
        let new = traits.map(|traits| self.source.new_value(traits));
        let mut seen = Vec::new();
        let update = |old| {
            seen.push(old);
            new
        };
        let result = catch(|| self.cache.compute(key, update));
        self.model(|model| assert_eq!(seen, [model.entries.live_value(key)]));
        assert!(result.as_ref().ok().is_none_or(|&result| result == new));
        match new {
            Some(value) => self.inserted(key, value, None, result.is_ok()),
            None => drop(self.model(|model| model.invalidate(key))),
        }
    }

    async fn ask(&mut self, request: &Request) {
        let new_entry = |&(key, traits): &(Key, Traits)| (key, Some(self.source.new_value(traits)));
        let items: Items = match *request {
            Request::Write(key, traits)
            | Request::Update(key, Change::Put(traits))
            | Request::EntryUpdate(key, Change::Put(traits), _) => {
                vec![new_entry(&(key, traits))]
            }
            Request::WriteAll(ref entries) => entries.iter().map(new_entry).collect(),
            Request::Delete(key) | Request::Update(key, _) | Request::EntryUpdate(key, ..) => {
                vec![(key, None)]
            }
            Request::DeleteAll(ref keys) => keys.iter().map(|&key| (key, None)).collect(),
            _ => Items::new(),
        };
        let claim = self.model(|model| claim_for(model, request, items.clone()));
        let (cache, source) = (self.cache.clone(), self.source.clone());
        let call = call(cache, source, request.clone(), items).boxed_local();
        let mut reply = maybe_done(call);
        let _ = poll!(&mut reply);
        self.callers.push(Caller {
            request: request.clone(),
            reply,
            claim,
        });
    }

    /// Runs every task and caller until nothing more happens. Sleeping would move the clock.
    async fn settle(&mut self) {
        const QUIET_ROUNDS: usize = 3;
        let mut quiet_rounds = 0;
        while quiet_rounds < QUIET_ROUNDS {
            self.model(Model::start_reloads);
            tokio::task::yield_now().await;
            let mut is_busy = self.follow_events();
            for number in 0..self.callers.len() {
                let caller = &mut self.callers[number];
                if let Some((model, claim)) = self.model.as_mut().zip(caller.claim.as_ref()) {
                    is_busy |= model.poll(claim);
                }
                let is_waiting = poll!(&mut caller.reply) == Poll::Pending;
                is_busy |= is_waiting && matches!(caller.request, Request::CleanUp);
                is_busy |= self.follow_events();
            }
            quiet_rounds = if is_busy { 0 } else { quiet_rounds + 1 };
        }
    }

    /// Returns whether there were any.
    fn follow_events(&mut self) -> bool {
        let has_news = !self.source.state().log.is_empty();
        if has_news {
            self.source.log_absences();
        }
        let events = std::mem::take(&mut self.source.state().log);
        self.model(|model| model.follow(events));
        has_news
    }

    /// Each caller must have its reply just when the model does.
    fn check_callers(&mut self) {
        self.callers.retain_mut(|caller| {
            let (reply, report) = std::pin::Pin::new(&mut caller.reply).take_output().unzip();
            if let Some((model, claim)) = self.model.as_ref().zip(caller.claim.as_ref()) {
                let expected = model.reply_to(claim);
                let expected = expected.map(|answers| as_returned(&caller.request, answers));
                assert_eq!(reply, expected, "the reply to {:?}", caller.request);
                if let Some(report) = report.flatten() {
                    assert_eq!(Some(report), model.report_to(claim), "{:?}", caller.request);
                }
            }
            reply.is_none()
        });
    }

    /// Lets everything end, empties the cache, and checks that each value was reported once.
    async fn finish(mut self) {
        const LONGER_THAN_ANY_WINDOW: Millis = 5000;
        self.step(&Operation::Hold(false)).await;
        while !self.source.state().gates.is_empty() {
            let keys = usize::from(KEYS);
            self.step(&Operation::Release { call: 0, keys }).await;
        }
        // A waiter that the first step frees may find a stale value, whose reload waits for a new window.
        for _ in 0..2 {
            self.step(&Operation::Advance(LONGER_THAN_ANY_WINDOW)).await;
        }
        self.step(&Operation::Ask(Request::CleanUp)).await;
        assert!(self.callers.is_empty(), "a caller was left waiting");
        self.cache.validate_at_rest();

        self.step(&Operation::InvalidateAll).await;
        assert_eq!(
            (self.cache.entry_count(), self.cache.weighted_size()),
            (0, 0)
        );
        let (heard, heard_later) = {
            let state = self.source.state();
            (state.heard.clone(), state.heard_later.clone())
        };
        assert_eq!(heard, heard_later, "what the two listeners heard");
        let reported: BTreeSet<_> = heard.iter().map(|(value, _)| value.id).collect();
        assert_eq!(reported.len(), heard.len(), "a value was reported twice");
        assert!(self.stored.is_subset(&reported), "a value was not reported");

        let store = Arc::downgrade(self.cache.store());
        drop(self.cache);
        tokio::task::yield_now().await;
        assert_eq!(store.strong_count(), 0, "a task outlived the cache");
    }
}

/// All that can be seen of a settled cache without changing it.
fn compare(cache: &Cache, model: &Model<'_>) {
    let entries = &model.entries;
    let mut listed: Vec<_> = cache.iter().collect();
    listed.sort_by_key(|&(key, _)| key);
    let live = (0..KEYS).filter_map(|key| Some((key, entries.live_value(key)?)));
    assert_eq!(listed, live.collect::<Vec<_>>(), "the live entries");

    for key in 0..KEYS {
        assert_eq!(cache.peek(&key), entries.live_value(key), "key {key}");
        let entry = entries.live(key).filter(|entry| entry.value.is_some());
        let age = entry.map(|entry| Duration::from_millis(entries.now - entry.written_at));
        let left = entry.map(|entry| match entry.deadline() {
            Millis::MAX => Duration::MAX,
            deadline => Duration::from_millis(deadline - entries.now),
        });
        assert_eq!(cache.policy().age_of(&key), age, "the age of {key}");
        assert_eq!(cache.policy().time_left(&key), left, "time left to {key}");
    }
    let values = entries.all.values().filter(|entry| entry.value.is_some());
    assert_eq!(cache.entry_count(), values.count() as u64, "entry count");
    assert_eq!(cache.weighted_size(), entries.weight(), "weighted size");
    assert_eq!(cache.loads_in_flight(), model.loads_in_flight() as u64);
    assert_eq!(cache.keys_being_written(), model.writes.busy_keys());

    model.updates.assert_settled();

    let counts = |s: CacheStats| {
        [
            s.hits,
            s.misses,
            s.coalesced_waits,
            s.refreshes,
            s.evictions,
        ]
    };
    assert_eq!(counts(cache.stats()), counts(model.stats), "statistics");
}
