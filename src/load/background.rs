//! Starting the reloads that stale reads have queued.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use tracing::Span;

use super::call::CallInfo;
use super::{Loader, Loads};
use crate::shared_tier::Purpose;
use crate::store::{Key, Request, Value};
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// The most reloads that are started without a pause, and so the most that share a bulk call.
const SLICE: usize = 4096;
/// The same for a plain loader, where each reload is a task.
const SLICE_OF_TASKS: usize = 256;

/// How many calls for reloads each runtime has, by its [number](Runtime::number). They are counted
/// apart, so that those left on an idle runtime do not stop the reloads once the work has moved.
pub(super) type BackgroundCalls = Mutex<BTreeMap<Option<u64>, usize>>;

/// Counts one call for reloads while it is queued or running. Under `max_concurrent_loads`, only that
/// many exist at a time. The other stale entries stay in the store's queue, where they cost little
/// and leave when their entry does. When a call ends, the background task is woken to start the next.
pub(super) struct BackgroundCall<K, V> {
    loads: Arc<Loads<K, V>>,
    runtime: Option<u64>,
}

impl<K, V> BackgroundCall<K, V> {
    pub(super) fn new(loads: &Arc<Loads<K, V>>) -> Self {
        let (loads, runtime) = (loads.clone(), loads.target_runtime());
        *loads.background_calls.lock().entry(runtime).or_default() += 1;
        Self { loads, runtime }
    }
}

impl<K, V> Drop for BackgroundCall<K, V> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.loads.background_calls.lock().entry(self.runtime) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        self.loads.context.alarm.set(0);
    }
}

impl<K, V> Loads<K, V> {
    fn target_runtime(&self) -> Option<u64> {
        self.context.spawner.target().as_ref().map(Runtime::number)
    }
}

impl<K: Key, V: Value> Loads<K, V> {
    /// Starts a slice of the queued reloads, looking at segment `first` first. Returns whether the
    /// slice was full.
    pub(crate) fn start_reloads(self: &Arc<Self>, first: usize) -> bool {
        let (store, per_call) = (&self.store, self.keys_per_call());
        let slice = match self.loader {
            Some(Loader::Bulk(_)) => SLICE - SLICE % per_call.min(SLICE),
            Some(Loader::Single(_)) => SLICE_OF_TASKS,
            None => return false,
        };
        let allowed_calls = self
            .context
            .settings
            .max_concurrent_loads
            .unwrap_or(usize::MAX);
        let runtime = self.target_runtime();
        let calls = self.background_calls.lock().get(&runtime).copied();
        let free_calls = allowed_calls.saturating_sub(calls.unwrap_or(0));
        let limit = slice.min(free_calls.saturating_mul(per_call));

        let reloads = store.take_reloads(first, limit);
        let was_full = reloads.len() == slice;
        if reloads.len() == limit && !was_full {
            // The rest wait for a call to end, which must not keep their readers' spans open.
            store.release_reader_spans();
        }

        let mut reloads = reloads
            .into_iter()
            .map(|(start, reader)| (Request::new(store, start), reader));
        while reloads.len() > 0 {
            let (requests, readers): (Vec<_>, _) = reloads.by_ref().take(per_call).unzip();
            let info = CallInfo {
                span: Some(reload_span(store.label(), readers)),
                ..self.call_info(Purpose::Background)
            };
            self.dispatch(requests, &info);
        }
        was_full
    }
}

/// The span of one call, given the span of the read that queued each of its keys. It follows from
/// those and is no child of theirs, so that a request's span does not stay open during a reload.
fn reload_span(cache: &str, mut readers: Vec<Span>) -> Span {
    let span = tracing::info_span!(parent: None, "refresh", cache, keys = readers.len());
    readers.dedup();
    for reader in &readers {
        span.follows_from(reader);
    }
    span
}
