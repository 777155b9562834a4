//! Write-through: the cache ends up equal to its store.

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;

use super::explore::{coin, explore, settle};
use super::rig::{Handle, MINUTE, Rig, Source, WRITTEN};
use crate::{BoxError, CacheWriter, ErrorKind};

/// Asserts that each of `keys` is cached just as the store has it.
fn assert_equals_store(rig: &Rig, keys: impl IntoIterator<Item = u8>) {
    for key in keys {
        let cached = rig.cache.peek(&key);
        assert_eq!(cached, rig.source.records().rows[&key], "key {key}");
    }
    assert!(!rig.source.records().writes_overlapped);
}

#[test]
fn crossing_batches_reach_the_store_and_the_cache_in_one_order() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        race!(
            cache.write_all([(1, 10), (2, 10)]).await.unwrap(),
            cache.write_all([(2, 20), (3, 20), (1, 20)]).await.unwrap(),
            cache.delete_all([3, 2, 1]).await.unwrap(),
        );
        assert_equals_store(&rig, 1..=3);
        assert_eq!(cache.peek(&1), cache.peek(&2));
        rig.finish();
    });
}

#[test]
fn a_batch_that_partly_fails_is_ordered_like_any_other() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        cache.write(2, WRITTEN).await.unwrap();
        rig.source.records().refused_key = Some(2);
        let (error, ..) = race!(
            (cache.write_all([(1, 10), (2, 10), (3, 10)]).await).unwrap_err(),
            cache.write(1, 20).await.unwrap(),
            cache.delete(&3).await.unwrap(),
        );
        assert_eq!(error.failed_keys(), [2]);
        assert_equals_store(&rig, 1..=3);
        rig.finish();
    });
}

#[test]
fn a_write_or_a_delete_beats_loads_and_reloads() {
    explore(async || {
        let rig = Rig::new(|builder| builder.cache_not_found_for(MINUTE));
        let cache = &rig.cache;
        let row = coin().then_some(WRITTEN);
        rig.source.records().rows.insert(1, coin().then_some(1));
        race!(
            cache.get_optional(&1).await.unwrap(),
            cache.refresh(&1).await.unwrap(),
            {
                match row {
                    Some(value) => cache.write(1, value).await.unwrap(),
                    None => cache.delete(&1).await.unwrap(),
                }
                assert_eq!(cache.get_optional(&1).await.unwrap(), row);
            },
        );
        assert_equals_store(&rig, [1]);
        rig.finish();
    });
}

#[test]
fn writes_whose_callers_are_dropped_finish_in_order() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        race!(
            for value in [10, 11, 12] {
                cache.write(1, value).now_or_never();
            },
            cache.write_all([(2, 20), (1, 20)]).now_or_never(),
        );
        settle();
        assert_equals_store(&rig, 1..=2);
        assert!(cache.peek(&1) >= Some(12));
        rig.assert_accounted_for([10, 11, 12, 20, 20]);
        rig.finish();
    });
}

/// Before it stores a value from [`WRITTEN`] up, it writes the other of the keys 0 and 1.
struct Mirror {
    handle: Handle,
    source: Arc<Source>,
}

#[async_trait]
impl CacheWriter<u8, u32> for Mirror {
    async fn write(&self, key: &u8, value: &u32) -> Result<(), BoxError> {
        if let Some(copy) = value.checked_sub(WRITTEN) {
            self.handle.cache().write(key ^ 1, copy).await?;
        }
        self.source.write(key, value).await
    }

    async fn delete(&self, key: &u8) -> Result<(), BoxError> {
        self.source.delete(key).await
    }
}

#[test]
fn writers_that_write_each_others_keys_end_without_a_deadlock() {
    explore(async || {
        let handle = Handle::default();
        let rig = Rig::custom(|builder, source| {
            let mirror = Mirror {
                handle: handle.clone(),
                source: source.clone(),
            };
            builder.writer(mirror).build(source).unwrap()
        });
        let cache = &rig.cache;
        handle.set(cache);
        let (first, second, ()) = race!(
            cache.write(0, WRITTEN + 1).await,
            cache.write(1, WRITTEN + 2).await,
            cache.delete(&1).await.unwrap(),
        );
        assert!(first.is_ok() || second.is_ok());
        for error in [first, second].into_iter().filter_map(Result::err) {
            assert_eq!(error.kind(), ErrorKind::Recursive);
        }
        assert_equals_store(&rig, 0..=1);
        handle.clear();
        rig.finish();
    });
}

#[test]
fn a_cycle_is_seen_while_a_waiter_leaves_the_middle_of_its_queue() {
    use crate::jobs::Job;
    use crate::key::Keys;
    use crate::write::KeyQueues;

    explore(async || {
        let queues = Arc::<KeyQueues<u8>>::default();
        let keys = Keys::new(crate::DefaultHashBuilder::default(), None);
        let join = || {
            let wanted = vec![(0, keys.probe(&0).hash)];
            let joined = queues.enqueue(&keys, wanted, Job::new(), Job::wait_for);
            joined.unwrap().0
        };
        // Others wait for the leaver too, so a search is still busy with it when its edges go.
        let (head, leaver) = (join(), join());
        let _edges = [(); 4].map(|()| Job::new().enter(|| leaver.job().wait_for()));
        let [.., last] = &[(); 8].map(|()| join());
        let leaver = std::sync::Mutex::new(Some(leaver));
        let leave = || leaver.lock().unwrap().take();
        let (wait, ()) = race!(
            head.job().enter(|| last.job().wait_for()).map(drop),
            drop(leave()),
        );
        assert_eq!(wait.unwrap_err().kind(), ErrorKind::Recursive);
    });
}
