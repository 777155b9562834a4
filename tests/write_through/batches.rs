//! `write_all` and `delete_all`: one call, partial failure, and writers that treat the `Vec` oddly.

use std::error::Error as _;
use std::hash::{BuildHasherDefault, Hasher};

use larder::{BatchWriteError, BoxError, CacheWriter, Error, ErrorKind, async_trait};

use crate::support::paused;
use crate::table::{ABSENT, Builder, Cache, Call, Fault, KEYS, NEW, OLD, Refused, Table};
use crate::table::{cached, cold, warm};

const ENTRIES: [(u64, u32); 3] = [(1, 21), (2, 22), (3, 23)];

#[test]
fn a_batch_is_one_call_with_its_entries_in_the_order_given() {
    paused(async {
        let (cache, table) = cold(Builder::new().max_batch_size(1));

        cache.write_all([(3, 23), (1, 21), (2, 22)]).await.unwrap();
        assert_eq!(cached(&cache), ENTRIES);
        cache.delete_all([3, ABSENT, 1]).await.unwrap();
        assert_eq!(cached(&cache), [(2, 22)]);

        let written = Call::WriteAll(vec![(3, 23), (1, 21), (2, 22)]);
        let deleted = Call::DeleteAll(vec![3, ABSENT, 1]);
        assert_eq!(table.calls(), [written, deleted]);
    });
}

#[test]
fn a_key_given_twice_goes_to_the_writer_once_with_its_last_value() {
    paused(async {
        let (cache, table) = cold(Builder::new());

        let entries = [(1, 5), (2, 6), (1, 7), (2, 22), (1, 21)];
        cache.write_all(entries).await.unwrap();
        cache.delete_all([3, 3]).await.unwrap();

        let written = Call::WriteAll(vec![(1, 21), (2, 22)]);
        assert_eq!(table.calls(), [written, Call::DeleteAll(vec![3])]);
        assert_eq!(cached(&cache), [(1, 21), (2, 22)]);
    });
}

#[test]
fn an_empty_batch_makes_no_call() {
    paused(async {
        let (cache, table) = warm(Builder::new());

        cache.write_all([]).await.unwrap();
        cache.delete_all([]).await.unwrap();

        assert_eq!(table.calls(), []);
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn when_one_entry_fails_the_others_are_cached_and_the_error_names_it() {
    for failing in KEYS {
        paused(async {
            let (cache, table) = warm(Builder::new());
            table.fail_once(failing, Fault::Refuse);

            let error = cache.write_all(ENTRIES).await.unwrap_err();

            assert_eq!(error.failed_keys(), [failing]);
            assert_eq!(error.error().kind(), ErrorKind::Write);
            assert_eq!(error.error().downcast_ref(), Some(&Refused(failing)));
            let expected = ENTRIES.map(|(key, new)| (key, if key == failing { OLD } else { new }));
            assert_eq!(cached(&cache), expected);
        });
    }
}

#[test]
fn when_some_deletes_fail_only_those_keys_stay() {
    paused(async {
        let (cache, table) = warm(Builder::new());
        table.fail_once(1, Fault::Refuse);
        table.fail_once(3, Fault::Refuse);

        let error = cache.delete_all([3, 2, 1, 3]).await.unwrap_err();

        assert_eq!(error.failed_keys(), [3, 1]);
        assert_eq!(cached(&cache), [(1, OLD), (3, OLD)]);
    });
}

#[test]
fn a_batch_that_is_refused_whole_changes_nothing() {
    paused(async {
        let cache = with_batch_writer(|_| Err("the store is down".into()));

        let error = cache.write_all(ENTRIES).await.unwrap_err();

        assert_eq!(error.failed_keys(), KEYS);
        assert_eq!(cached(&cache), KEYS.map(|key| (key, OLD)));
    });
}

#[test]
fn a_batch_error_carries_its_cause_and_shows_no_key() {
    paused(async {
        const SECRET: u64 = 987_654;
        let (cache, table) = cold(Builder::new());
        table.during_write(SECRET, async { Err("no room".into()) });

        let error = cache.write_all([(1, 1), (SECRET, 1)]).await.unwrap_err();

        let text = "1 of the batch's keys failed: the writer failed: no room";
        assert_eq!(error.to_string(), text);
        assert!(!format!("{error:?}").contains(&SECRET.to_string()));
        assert!(error.source().unwrap().is::<Error>());

        let passed_up = anyhow::Error::from(error);
        let error: BatchWriteError<u64> = passed_up.downcast().unwrap();
        let (keys, cause) = error.into_parts();
        assert_eq!((keys, cause.kind()), (vec![SECRET], ErrorKind::Write));
    });
}

#[test]
fn without_a_writer_every_key_of_a_batch_is_named_once() {
    paused(async {
        let cache = Builder::new().build_manual().unwrap();
        let error = cache.delete_all([2, 1, 2]).await.unwrap_err();
        assert_eq!(error.failed_keys(), [2, 1]);
        assert_eq!(error.error().kind(), ErrorKind::NoWriter);
    });
}

/// Leaves the batch methods to their defaults.
struct OneByOne(Table);

#[async_trait]
impl CacheWriter<u64, u32> for OneByOne {
    async fn write(&self, key: &u64, value: &u32) -> Result<(), BoxError> {
        self.0.write(key, value).await
    }

    async fn delete(&self, key: &u64) -> Result<(), BoxError> {
        self.0.delete(key).await
    }
}

#[test]
fn the_default_write_all_goes_on_after_a_failure_and_reports_the_first() {
    paused(async {
        let table = Table::new();
        let cache = over(OneByOne(table.clone()));
        table.fail_once(1, Fault::Refuse);
        table.fail_once(3, Fault::Refuse);

        let error = cache.write_all(ENTRIES).await.unwrap_err();

        assert_eq!(error.failed_keys(), [1, 3]);
        assert_eq!(error.error().downcast_ref(), Some(&Refused(1)));
        assert_eq!(table.calls(), ENTRIES.map(|(k, v)| Call::Write(k, v)));
        assert_eq!(cached(&cache), [(1, OLD), (2, 22), (3, OLD)]);

        cache.write_all(ENTRIES).await.unwrap();
        assert_eq!(table.rows(), ENTRIES);
    });
}

#[test]
fn the_default_delete_all_goes_on_after_a_failure_and_reports_the_first() {
    paused(async {
        let table = Table::new();
        let cache = over(OneByOne(table.clone()));
        table.fail_once(1, Fault::Refuse);
        table.fail_once(3, Fault::Refuse);

        let error = cache.delete_all(KEYS).await.unwrap_err();

        assert_eq!(error.failed_keys(), [1, 3]);
        assert_eq!(error.error().downcast_ref(), Some(&Refused(1)));
        assert_eq!(table.calls(), KEYS.map(Call::Delete));
        assert_eq!(cached(&cache), [(1, OLD), (3, OLD)]);

        cache.delete_all(KEYS).await.unwrap();
        assert_eq!(table.rows(), []);
    });
}

type BatchScript = fn(&mut Vec<(u64, u32)>) -> Result<(), BoxError>;

/// Takes nothing but `write_all`.
struct Scripted(BatchScript);

#[async_trait]
impl CacheWriter<u64, u32> for Scripted {
    async fn write(&self, _: &u64, _: &u32) -> Result<(), BoxError> {
        unreachable!()
    }

    async fn delete(&self, _: &u64) -> Result<(), BoxError> {
        unreachable!()
    }

    async fn write_all(&self, entries: &mut Vec<(u64, u32)>) -> Result<(), BoxError> {
        self.0(entries)
    }
}

fn with_batch_writer(script: BatchScript) -> Cache {
    over(Scripted(script))
}

/// A cache that holds a new table's rows.
fn over(writer: impl CacheWriter<u64, u32>) -> Cache {
    let table = Table::new();
    let cache = Builder::new().writer(writer).build(table.clone()).unwrap();
    cache.insert_all(table.rows());
    cache
}

#[test]
fn what_a_successful_writer_does_to_its_entries_does_not_reach_the_cache() {
    let scripts: [BatchScript; 3] = [
        |_| Ok(()),
        |entries| {
            entries.clear();
            Ok(())
        },
        |entries| {
            entries[0].1 = 99;
            entries[1].0 = ABSENT;
            Ok(())
        },
    ];
    for script in scripts {
        paused(async {
            let cache = with_batch_writer(script);
            cache.write_all(ENTRIES).await.unwrap();
            assert_eq!(cached(&cache), ENTRIES);
        });
    }
}

#[test]
fn failed_keys_come_once_each_in_the_callers_order_however_the_writer_left_them() {
    paused(async {
        let cache = with_batch_writer(|entries| {
            *entries = vec![(3, 99), (1, 99), (3, 98)];
            Err("two rows failed".into())
        });

        let error = cache.write_all(ENTRIES).await.unwrap_err();

        assert_eq!(error.failed_keys(), [1, 3]);
        assert_eq!(cached(&cache), [(1, OLD), (2, 22), (3, OLD)]);
    });
}

#[test]
fn an_error_that_does_not_say_which_keys_failed_invalidates_the_whole_batch() {
    let scripts: [BatchScript; 2] = [
        |entries| {
            entries.clear();
            Err("after draining".into())
        },
        |entries| {
            *entries = vec![(1, NEW), (3, NEW)];
            Err("with a key from elsewhere".into())
        },
    ];
    for script in scripts {
        paused(async {
            let cache = with_batch_writer(script);

            let error = cache.write_all([(1, NEW), (2, NEW)]).await.unwrap_err();

            assert_eq!(error.error().kind(), ErrorKind::Write);
            assert_eq!(error.failed_keys(), [1, 2]);
            assert_eq!(cached(&cache), [(3, OLD)]);
        });
    }
}

#[derive(Default)]
struct ConstantHasher;

impl Hasher for ConstantHasher {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        7
    }
}

#[test]
fn keys_with_the_same_hash_are_neither_confused_nor_made_to_wait() {
    paused(async {
        let table = Table::new();
        let builder = Builder::new().writer(table.clone());
        let builder = builder.hasher(BuildHasherDefault::<ConstantHasher>::default());
        let cache = builder.build_manual().unwrap();
        let _never_opened = table.hold_write(ABSENT);
        assert!(futures::poll!(Box::pin(cache.delete(&ABSENT))).is_pending());
        table.fail_once(2, Fault::Refuse);

        let error = cache.write_all(ENTRIES).await.unwrap_err();

        assert_eq!(error.failed_keys(), [2]);
        assert_eq!(KEYS.map(|key| cache.peek(&key)), [Some(21), None, Some(23)]);
    });
}

#[test]
fn a_large_batch_may_fail_on_many_keys() {
    paused(async {
        const SIZE: u64 = 20_000;
        let cache = with_batch_writer(|entries| {
            entries.retain(|(key, _)| key % 2 == 1);
            Err("odd keys".into())
        });
        cache.invalidate_all();

        let entries = (0..SIZE).map(|key| (key, NEW));
        let error = cache.write_all(entries).await.unwrap_err();

        assert_eq!(error.failed_keys(), Vec::from_iter((1..SIZE).step_by(2)));
        let even_entries = (0..SIZE).step_by(2).map(|key| (key, NEW));
        assert_eq!(cached(&cache), Vec::from_iter(even_entries));
    });
}
