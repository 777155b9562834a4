//! What a write asks for, how it is put to the writer, and how the cache follows the verdict.

use tracing::Span;

use super::writer::CacheWriter;
use crate::context::CacheContext;
use crate::error::{BatchWriteError, BoxError, Error, ErrorKind, catch};
use crate::key::{Key, KeyHash, KeyIndex, Keys, Value};
use crate::stats::Counter;
use crate::store::{Condition, Moment, Store, Stored};

pub(super) type WriteResult<K> = Result<(), BatchWriteError<K>>;

#[derive(Clone, Copy)]
enum Method {
    Write,
    Delete,
    WriteAll,
    DeleteAll,
}

struct KeyChange<K, V> {
    key: K,
    hash: KeyHash,
    /// `None` for a delete.
    value: Option<V>,
}

pub(crate) struct Change<K, V> {
    method: Method,
    items: Vec<KeyChange<K, V>>,
    positions: KeyIndex,
}

/// What the writer did.
pub(super) enum WriterVerdict {
    Done,
    /// It refused the items that are marked, and did the rest.
    Refused(Vec<bool>, Error),
    /// There is no telling what the source now holds.
    Unknown(Error),
}

impl<K: Key, V: Value> Change<K, V> {
    pub(crate) fn write(keys: &Keys<K>, key: K, value: V) -> Self {
        Self::new(keys, Method::Write, [(key, Some(value))])
    }

    pub(crate) fn delete(keys: &Keys<K>, key: K) -> Self {
        Self::new(keys, Method::Delete, [(key, None)])
    }

    pub(crate) fn write_all(keys: &Keys<K>, entries: impl IntoIterator<Item = (K, V)>) -> Self {
        let items = entries.into_iter().map(|(key, value)| (key, Some(value)));
        Self::new(keys, Method::WriteAll, items)
    }

    pub(crate) fn delete_all(keys: &Keys<K>, doomed: impl IntoIterator<Item = K>) -> Self {
        Self::new(
            keys,
            Method::DeleteAll,
            doomed.into_iter().map(|key| (key, None)),
        )
    }

    /// A key that is given twice keeps its first place and its last value.
    fn new(
        keys: &Keys<K>,
        method: Method,
        given: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Self {
        let mut change = Self {
            method,
            items: Vec::new(),
            positions: KeyIndex::default(),
        };
        for (key, value) in given {
            match change.locate(keys, &key) {
                (_, Some(position)) => change.items[position].value = value,
                (hash, None) => {
                    change.positions.insert(hash, change.items.len());
                    change.items.push(KeyChange { key, hash, value });
                }
            }
        }
        change
    }

    fn locate(&self, keys: &Keys<K>, key: &K) -> (KeyHash, Option<usize>) {
        let probe = keys.probe(key);
        (
            probe.hash,
            self.positions
                .find(&probe, |position| &self.items[position].key),
        )
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(super) fn keys(&self) -> Vec<K> {
        self.items.iter().map(|item| item.key.clone()).collect()
    }

    pub(super) fn hashed_keys(&self) -> Vec<(K, KeyHash)> {
        self.items
            .iter()
            .map(|item| (item.key.clone(), item.hash))
            .collect()
    }

    pub(super) fn span(&self, cache: &str) -> Span {
        let keys = self.items.len();
        match self.method {
            Method::Write | Method::WriteAll => tracing::info_span!("write", cache, keys),
            Method::Delete | Method::DeleteAll => tracing::info_span!("delete", cache, keys),
        }
    }

    /// The writer gets clones, so nothing that it does to them reaches the cache.
    pub(super) async fn send_to(
        &self,
        writer: &dyn CacheWriter<K, V>,
        keys: &Keys<K>,
    ) -> WriterVerdict {
        let entries = || -> Vec<(K, V)> {
            let items = self.items.iter();
            items
                .filter_map(|item| Some((item.key.clone(), item.value.clone()?)))
                .collect()
        };
        match self.method {
            Method::Write => {
                let entries = entries();
                let result = writer.write(&entries[0].0, &entries[0].1).await;
                self.verdict(keys, result, entries.iter().map(|(key, _)| key))
            }
            Method::Delete => {
                let doomed = self.keys();
                self.verdict(keys, writer.delete(&doomed[0]).await, doomed.iter())
            }
            Method::WriteAll => {
                let mut entries = entries();
                let result = writer.write_all(&mut entries).await;
                self.verdict(keys, result, entries.iter().map(|(key, _)| key))
            }
            Method::DeleteAll => {
                let mut doomed = self.keys();
                let result = writer.delete_all(&mut doomed).await;
                self.verdict(keys, result, doomed.iter())
            }
        }
    }

    fn verdict<'a>(
        &self,
        keys: &Keys<K>,
        result: Result<(), BoxError>,
        left: impl Iterator<Item = &'a K>,
    ) -> WriterVerdict {
        let Err(cause) = result else {
            return WriterVerdict::Done;
        };
        let error = Error::caused_by(ErrorKind::Write, cause);
        let mut refused = vec![false; self.items.len()];
        for key in left {
            match self.locate(keys, key).1 {
                Some(position) => refused[position] = true,
                None => return WriterVerdict::Unknown(error),
            }
        }
        // An error with nothing left is what `drain(..)` and an early `?` make of any failure.
        if refused.contains(&true) {
            WriterVerdict::Refused(refused, error)
        } else {
            WriterVerdict::Unknown(error)
        }
    }

    /// The keys of which any copy may now differ from the source.
    pub(super) fn changed_keys(&self, context: &CacheContext, verdict: &WriterVerdict) -> Vec<K> {
        let is_changed = |position: usize| match verdict {
            WriterVerdict::Refused(refused, _) if refused[position] => {
                context.settings.invalidate_on_write_error
            }
            _ => true,
        };
        let items = self.items.iter().enumerate();
        let changed = items.filter(|&(position, _)| is_changed(position));
        changed.map(|(_, item)| item.key.clone()).collect()
    }

    /// Brings the cache into line with the source.
    ///
    /// With a shared tier, `start` is from before the writer was called. A key that has been
    /// invalidated since is not stored, because another process's write may have been the later one.
    pub(super) fn apply(
        &mut self,
        context: &CacheContext,
        store: &Store<K, V>,
        verdict: &WriterVerdict,
        start: Option<&Moment>,
    ) -> WriteResult<K> {
        let mut failed_keys = Vec::new();
        let mut first_error = None;
        for (position, KeyChange { key, hash, value }) in self.items.iter_mut().enumerate() {
            let invalidate = || store.invalidate(&store.keys.probe_hashed(&*key, *hash));
            let insert = |value| {
                let condition = start.map_or(Condition::Always, Condition::Written);
                if store.store_if(*hash, key.clone(), value, condition) != Stored::Yes {
                    invalidate();
                }
            };
            let (error, in_doubt) = match (verdict, value.take()) {
                (WriterVerdict::Unknown(error), _) => (error.clone(), true),
                (WriterVerdict::Refused(refused, error), _) if refused[position] => {
                    (error.clone(), context.settings.invalidate_on_write_error)
                }
                (_, None) => {
                    context.stats.add(Counter::Deletes, 1);
                    invalidate();
                    continue;
                }
                (_, Some(value)) => match catch(|| insert(value)) {
                    Ok(()) => {
                        context.stats.add(Counter::Writes, 1);
                        continue;
                    }
                    // The source has the new value, so the cache must not keep the old one.
                    Err(panic) => (panic, true),
                },
            };
            if in_doubt {
                invalidate();
            }
            context.stats.add(Counter::WriteFailures, 1);
            failed_keys.push(key.clone());
            first_error.get_or_insert(error);
        }
        first_error.map_or(Ok(()), |error| {
            Err(BatchWriteError::new(failed_keys, error))
        })
    }
}
