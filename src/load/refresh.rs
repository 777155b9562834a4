//! Starting the reloads that stale reads have queued.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use tracing::Span;

use super::call::Order;
use super::driver::{Driver, Source};
use crate::context::CacheContext;
use crate::error::catch;
use crate::flight::{Request, start_reload};
use crate::jobs::Purpose;
use crate::key::{Key, KeyHash, Value};
use crate::store::{Cursor, Store};

use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// The most reloads that are started without a pause, and so the most that share a bulk call.
const SLICE: usize = 4096;

/// The same for a plain loader, where each reload is a task.
const SLICE_OF_TASKS: usize = 256;

/// A reload, with the span of the read that found its entry stale.
type QueuedReload<K, V> = (Request<K, V>, Span);

/// Keeps count of the calls for reloads that are queued or running.
///
/// Under `max_concurrent_loads`, only that many exist at a time. The other stale entries stay in their
/// segments' queues, where they cost little and leave when their entry does.
#[derive(Default)]
pub(crate) struct Reloads {
    /// By the [number](Runtime::number) of their runtime. They are counted apart, so that those left on
    /// an idle runtime do not stop the reloads once the work has moved.
    calls: Arc<Mutex<BTreeMap<Option<u64>, usize>>>,
}

/// One call that is counted. When it ends, the background task is woken to start the next.
struct CountedCall {
    calls: Arc<Mutex<BTreeMap<Option<u64>, usize>>>,
    runtime: Option<u64>,
    context: Arc<CacheContext>,
}

impl Drop for CountedCall {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.calls.lock().entry(self.runtime) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        self.context.alarm.set(0);
    }
}

impl Reloads {
    /// Starts a slice of the queued reloads. `turn` varies the segment at which the search begins.
    /// Returns whether the slice was full.
    pub(crate) fn start<K: Key, V: Value>(&self, driver: &Arc<Driver<K, V>>, turn: usize) -> bool {
        let (store, per_call) = (&driver.store, driver.keys_per_call());
        let context = &store.context;
        let slice = match driver.is_bulk() {
            true => SLICE - SLICE % per_call.min(SLICE),
            false => SLICE_OF_TASKS,
        };
        let runtime = context.spawner.target().as_ref().map(Runtime::number);
        let limit = slice.min(self.free_calls(context, runtime).saturating_mul(per_call));

        let (mut reloads, count) = (Vec::new(), store.segments.count());
        // A segment's index is one of the hashes in its range.
        for index in (0..count).map(|offset| (turn as u32 % count + offset) % count) {
            let hash = KeyHash::from_bits(index);
            if reloads.len() < limit && store.segments.read(hash).entries.details.has_reloads() {
                take_reloads(store, hash, &mut reloads, limit);
            }
        }
        let was_full = reloads.len() == slice;
        if reloads.len() == limit && !was_full {
            release_reader_spans(store);
        }
        let mut reloads = reloads.into_iter();
        while reloads.len() > 0 {
            let (requests, readers) = reloads.by_ref().take(per_call).unzip();
            let order = self.order(context, runtime, readers);
            driver.dispatch(requests, Source::Loader, order);
        }
        was_full
    }

    fn free_calls(&self, context: &CacheContext, runtime: Option<u64>) -> usize {
        let allowed = context.current(|it| it.max_concurrent_loads.unwrap_or(usize::MAX));
        allowed.saturating_sub(self.calls.lock().get(&runtime).copied().unwrap_or(0))
    }

    /// The order for one call, given the span of the read that queued each of its keys. Its span follows
    /// from those and is no child of theirs, so that a request's span does not stay open during a reload.
    fn order(
        &self,
        context: &Arc<CacheContext>,
        runtime: Option<u64>,
        mut readers: Vec<Span>,
    ) -> Order {
        let cache = context.settings.label();
        let mut order = Order::new(context, Purpose::Reload);
        let span = tracing::info_span!(parent: None, "refresh", cache, keys = readers.len());
        readers.dedup();
        readers.iter().for_each(|it| _ = span.follows_from(it));
        order.span = Some(span);
        if context.settings.max_concurrent_loads.is_some() {
            *self.calls.lock().entry(runtime).or_default() += 1;
            order.token = Some(Arc::new(CountedCall {
                calls: self.calls.clone(),
                runtime,
                context: context.clone(),
            }));
        }
        order
    }

    #[cfg(test)]
    pub(crate) fn is_idle(&self) -> bool {
        self.calls.lock().is_empty()
    }
}

/// Starts flights for a segment's queued entries, until there are `limit` in all.
fn take_reloads<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    hash: KeyHash,
    reloads: &mut Vec<QueuedReload<K, V>>,
    limit: usize,
) {
    let mut panics = Vec::new();
    let mut locked = store.lock(hash);
    while reloads.len() < limit
        && let Some(notes) = &mut locked.state.entries.details.notes
        && let Some((bucket, reader)) = notes.next_reload()
    {
        // A queued entry may have expired since, or been taken up by `refresh`.
        let request = catch(|| {
            let is_needed = locked.is_live_value(bucket) && !locked.is_in_flight(bucket);
            is_needed.then(|| start_reload(store, &mut locked, bucket))
        });
        match request {
            Ok(Some(request)) => reloads.push((request, reader)),
            Ok(None) => locked.drop_later(reader),
            Err(panic) => {
                locked.drop_later(reader);
                locked.back_off_reload(bucket);
                panics.push(panic);
            }
        }
    }
    drop(locked);
    for error in panics {
        (store.context).warn(&error, "a reload could not be started");
    }
}

/// Lets go of the spans of the reads whose reloads have to wait for a call to end. Otherwise the spans
/// would stay open for as long as that takes.
fn release_reader_spans<K: Key, V: Value>(store: &Store<K, V>) {
    let mut cursor = Cursor::default();
    while let Some(mut locked) = store.lock_next(&mut cursor) {
        if let Some(notes) = &mut locked.state.entries.details.notes {
            let spans = notes.take_spans();
            locked.drop_later(spans);
        }
    }
}
