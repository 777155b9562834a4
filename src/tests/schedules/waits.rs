//! Loaders that wait for each other: the wait-for graph, and the limit on loads.

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::try_join_all;

use super::explore::{coin, explore, one_of, settle};
use super::rig::{Handle, Rig, Source};
use crate::jobs::Job;
use crate::{AsyncBulkCacheLoader, AsyncCacheLoader, Batch, BoxError, ErrorKind};

/// Each pair is a key, and a key that its loader gets from the cache first.
type Needs = &'static [(u8, u8)];

struct Dependent {
    needs: Needs,
    handle: Handle,
    source: Arc<Source>,
}

#[async_trait]
impl AsyncCacheLoader<u8, u32> for Dependent {
    async fn load(&self, key: &u8) -> Result<Option<u32>, BoxError> {
        let cache = self.handle.cache();
        let needs = self.needs.iter().filter(|(needer, _)| needer == key);
        try_join_all(needs.map(|(_, needed)| cache.get(needed))).await?;
        self.source.load(key).await
    }
}

#[async_trait]
impl AsyncBulkCacheLoader<u8, u32> for Dependent {
    async fn load_all(&self, batch: &Batch<u8, u32>) -> Result<(), BoxError> {
        for key in batch.keys() {
            batch.complete(*key, self.load(key).await?.unwrap());
        }
        Ok(())
    }
}

fn rig_with(needs: Needs, limit: Option<usize>, is_bulk: bool) -> (Rig, Handle) {
    let handle = Handle::default();
    let rig = Rig::custom(|mut builder, source| {
        if let Some(limit) = limit {
            builder = builder.max_concurrent_loads(limit);
        }
        let loader = Dependent {
            needs,
            handle: handle.clone(),
            source,
        };
        match is_bulk {
            true => builder.build_bulk(loader).unwrap(),
            false => builder.build(loader).unwrap(),
        }
    });
    handle.set(&rig.cache);
    (rig, handle)
}

#[test]
fn a_cycle_that_is_entered_from_every_side_is_recursive() {
    explore(async || {
        let limit = one_of(&[None, Some(1), Some(2)]);
        let (rig, handle) = rig_with(&[(1, 2), (2, 3), (3, 1)], limit, coin());
        let get = async |key| rig.cache.get(&key).await.unwrap_err().kind();
        let kinds = race!(get(1).await, get(2).await, get(3).await);
        assert_eq!(<[_; 3]>::from(kinds), [ErrorKind::Recursive; 3]);
        handle.clear();
        rig.finish();
    });
}

#[test]
fn loads_that_share_a_need_are_not_a_cycle() {
    explore(async || {
        let limit = one_of(&[None, Some(1), Some(2)]);
        let (rig, handle) = rig_with(&[(1, 2), (1, 3), (2, 4), (3, 4)], limit, coin());
        let get = async |key| rig.cache.get(&key).await.unwrap();
        race!(get(1).await, get(3).await, get(4).await);
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3, 4]);
        assert!(rig.source.records().most_at_work <= limit.unwrap_or(4));
        handle.clear();
        rig.finish();
    });
}

#[test]
fn a_batch_is_not_waited_for_on_account_of_a_key_that_it_has_answered() {
    explore(async || {
        // The batch answers 1, and then needs 3, whose loader has been waiting for 1.
        let (rig, handle) = rig_with(&[(2, 3), (3, 1)], one_of(&[None, Some(1)]), true);
        let cache = &rig.cache;
        rig.source.hold();
        let mut batch = Box::pin(cache.get_all([1, 2]));
        assert!(futures::poll!(&mut batch).is_pending());
        race!(cache.get(&3).await.unwrap(), rig.source.release());
        assert_eq!(batch.await.unwrap().len(), 2);
        handle.clear();
        rig.finish();
    });
}

#[test]
fn a_loader_that_waits_for_a_batch_in_the_making_does_not_deadlock_the_limit() {
    explore(async || {
        let is_bulk = coin();
        let (rig, handle) = rig_with(&[(1, 2)], Some(1), is_bulk);
        let cache = &rig.cache;
        race!(
            cache.get(&1).await.unwrap(),
            cache.get_all([2, 3]).await.unwrap(),
        );
        // A lender goes back to work once it has its key, though the batch may have more to answer.
        assert!(rig.source.records().most_at_work <= if is_bulk { 2 } else { 1 });
        handle.clear();
        rig.finish();
    });
}

#[test]
fn the_limit_holds_and_every_queued_load_runs() {
    explore(async || {
        let limit = one_of(&[1, 2]);
        let rig = Rig::new(|builder| builder.max_concurrent_loads(limit));
        rig.source.records().panics = one_of(&[0, 1]);
        let cache = &rig.cache;
        race!(
            cache.get(&1).await.ok(),
            cache.get_each([2, 3]).await,
            cache.refresh(&4).await.ok(),
        );
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3, 4]);
        assert!(rig.source.records().most_at_work <= limit);
        rig.finish();
    });
}

#[test]
fn two_limited_caches_that_load_from_each_other_do_not_deadlock() {
    explore(async || {
        let (first, of_first) = rig_with(&[(1, 2)], Some(1), coin());
        let (second, of_second) = rig_with(&[(1, 2)], Some(1), coin());
        of_first.set(&second.cache);
        of_second.set(&first.cache);
        race!(
            first.cache.get(&1).await.unwrap(),
            second.cache.get(&1).await.unwrap(),
        );
        assert!(first.cache.contains_key(&2) && second.cache.contains_key(&2));
        of_first.clear();
        of_second.clear();
        first.finish();
        second.finish();
    });
}

#[test]
fn a_ring_of_limited_caches_with_every_permit_taken_does_not_deadlock() {
    explore(async || {
        let new_rig = || rig_with(&[(1, 3), (2, 4)], Some(one_of(&[1, 2])), false);
        let ring = [new_rig(), new_rig(), new_rig()];
        for (place, (_, handle)) in ring.iter().enumerate() {
            handle.set(&ring[(place + 1) % ring.len()].0.cache);
        }
        let get = async |place: usize| ring[place].0.cache.get_all([1, 2]).await.unwrap();
        race!(get(0).await, get(1).await, get(2).await);
        ring.iter().for_each(|(_, handle)| handle.clear());
        for (rig, _) in ring {
            assert_eq!(rig.source.records().keys_asked(), [1, 2, 3, 4]);
            rig.finish();
        }
    });
}

#[test]
fn of_two_jobs_that_wait_for_each_other_at_once_exactly_one_is_refused() {
    explore(async || {
        let (first, second) = (Job::new(), Job::new());
        let (one, other) = race!(
            first.enter(|| second.wait_for()),
            second.enter(|| first.wait_for()),
        );
        assert_ne!(one.is_ok(), other.is_ok());
    });
}

#[test]
fn a_full_queue_refuses_exactly_the_excess() {
    explore(async || {
        let queued = one_of(&[0, 1, 2]);
        let rig = Rig::new(|builder| builder.max_concurrent_loads(1).max_queued_loads(queued));
        rig.source.hold();
        let is_refused = |key| {
            let outcome = rig.cache.get(&key).now_or_never();
            outcome.is_some_and(|it| it.unwrap_err().kind() == ErrorKind::Overloaded)
        };
        let refusals = race!(is_refused(1), is_refused(2), is_refused(3));
        let refusals = <[_; 3]>::from(refusals).into_iter().filter(|&it| it);
        assert_eq!(refusals.count(), 2 - queued);
        rig.source.release();
        settle();
        assert_eq!(rig.call_count(), 1 + queued);
        rig.finish();
    });
}

#[test]
fn a_miss_that_races_a_refresh_of_its_key_always_goes_as_a_miss() {
    explore(async || {
        let rig = Rig::new(|builder| builder.max_concurrent_loads(1));
        let cache = &rig.cache;
        rig.source.hold();
        let mut earlier = Box::pin(async { futures::join!(cache.get(&1), cache.refresh(&2)) });
        assert!(futures::poll!(&mut earlier).is_pending());

        let (mut miss, mut refresh) = (Box::pin(cache.get(&3)), Box::pin(cache.refresh(&3)));
        race!(
            assert!(futures::poll!(&mut miss).is_pending()),
            assert!(futures::poll!(&mut refresh).is_pending()),
            // A caller who comes and goes must not leave the load counted as abandoned.
            assert!(cache.get(&3).now_or_never().is_none()),
        );
        rig.source.release();
        let _ = futures::join!(earlier, miss, refresh);
        assert_eq!(rig.source.records().calls.concat(), [1, 3, 2]);
        rig.finish();
    });
}

#[test]
fn a_caller_that_leaves_as_its_load_is_admitted_strands_no_permit() {
    explore(async || {
        let rig = Rig::new(|builder| builder.max_concurrent_loads(1));
        let cache = &rig.cache;
        race!(
            cache.get(&1).now_or_never().is_some(),
            cache.get(&2).now_or_never().is_some(),
            cache.get_all([2, 3]).await.unwrap(),
        );
        settle();
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3]);
        assert_eq!(rig.source.records().most_at_work, 1);
        rig.finish();
    });
}
