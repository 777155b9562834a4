//! Starting the reloads that stale reads have queued.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tracing::Span;

use super::call::CallInfo;
use super::{Loader, Loads};
use crate::shared_tier::Purpose;
use crate::store::{Key, Request, Value};

/// The most reloads that are started without a pause, and so the most that share a bulk call.
const SLICE: usize = 4096;
/// The same for a plain loader, where each reload is a task.
const SLICE_OF_TASKS: usize = 256;

/// Counts one call for reloads while it is queued or running. Under `max_concurrent_loads`, only that
/// many exist at a time. The other stale entries stay in the store's queue, where they cost little
/// and leave when their entry does. When a call ends, the background task is woken to start the next.
pub(super) struct BackgroundCall<K, V>(Arc<Loads<K, V>>);

impl<K, V> BackgroundCall<K, V> {
    pub(super) fn new(loads: &Arc<Loads<K, V>>) -> Self {
        loads.background_calls.fetch_add(1, SeqCst);
        Self(loads.clone())
    }
}

impl<K, V> Drop for BackgroundCall<K, V> {
    fn drop(&mut self) {
        self.0.background_calls.fetch_sub(1, SeqCst);
        self.0.context.alarm.set(0);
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
        let free_calls = allowed_calls.saturating_sub(self.background_calls.load(SeqCst));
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
