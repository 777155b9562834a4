//! No loader, listener or value's `Drop` runs under a lock of the cache.

use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::{FutureExt, poll};
use larder::{AsyncLoadingCache, BoxError, CacheBuilder, ManualClock};
use tokio::time::sleep;

use crate::support::*;

/// Puts every key in the same place, under the same locks.
#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn finish(&self) -> u64 {
        0
    }

    fn write(&mut self, _: &[u8]) {}
}

type Colliding = BuildHasherDefault<Constant>;

#[test]
fn a_load_that_hangs_holds_up_no_key_with_the_same_hash() {
    paused(async {
        let builder = Builder::new().maximum_size(10).hasher(Colliding::default());
        let source = Source::taking(millis(1));
        source.set_reply_for(0, Reply::Hang);
        let caches = [
            builder.clone().build(source.clone()),
            builder.build_bulk(source),
        ];
        for cache in caches.map(Result::unwrap) {
            let mut hung = Box::pin(cache.get(&0));
            assert!(poll!(&mut hung).is_pending());

            for key in 1..=20 {
                assert_eq!(cache.get(&key).await.unwrap(), (key, 1));
                cache.insert(key + 100, (key, 9));
                assert_eq!(cache.refresh(&key).await.unwrap(), Some((key, 1)));
            }
            let rows = cache.get_all(30..35).await.unwrap();

            assert_eq!(rows, (30..35).map(|key| (key, (key, 1))).collect());
            assert_eq!((cache.entry_count(), cache.loads_in_flight()), (10, 1));
            assert!(poll!(&mut hung).is_pending());
        }
    });
}

#[test]
fn a_full_large_cache_keeps_its_bound_when_every_key_has_the_same_hash() {
    let builder = Builder::new()
        .maximum_weight(1 << 20)
        .weigher(|_, _| 1 << 13);
    let cache = builder.hasher(Colliding::default()).build_manual().unwrap();

    for key in 0..400 {
        cache.insert(key, (key, 0));
        assert_eq!(cache.peek(&key), Some((key, 0)));
        assert_eq!(cache.entry_count(), (key + 1).min(128));
    }
}

#[test]
fn a_write_beats_no_load_of_another_key_with_the_same_hash() {
    paused(async {
        let builder = Builder::new().hasher(Colliding::default());
        let cache = builder.build_bulk(Source::taking(secs(1))).unwrap();
        assert!(poll!(Box::pin(cache.get_all([1, 2, 3]))).is_pending());

        cache.invalidate(&2);
        sleep(secs(2)).await;

        assert_eq!(
            [1, 2, 3].map(|key| cache.peek(&key)),
            [Some((1, 1)), None, Some((3, 1))]
        );
    });
}

type NosyCache = AsyncLoadingCache<u64, Nosy, Colliding>;

/// Takes every lock of its cache when it is dropped, which deadlocks if one is held.
#[derive(Clone, Default)]
struct Nosy {
    weight: u64,
    cache: OwnCache<NosyCache>,
    visits: Arc<AtomicUsize>,
}

impl Nosy {
    fn visit(&self) {
        if let Some(cache) = self.cache.try_get() {
            let _ = (cache.entry_count(), cache.contains_key(&u64::MAX));
            cache.invalidate(&u64::MAX);
            self.visits.fetch_add(1, SeqCst);
        }
    }

    fn weighing(&self, weight: u64) -> Self {
        let mut copy = self.clone();
        copy.weight = weight;
        copy
    }
}

impl Drop for Nosy {
    fn drop(&mut self) {
        self.visit();
    }
}

type NosyBuilder = CacheBuilder<u64, Nosy, Colliding>;

/// Has values leave the cache, or fail to enter it, in every way there is.
async fn drop_values_in_every_way(configure: fn(NosyBuilder) -> NosyBuilder) {
    let (clock, nosy) = (ManualClock::new(), Nosy::default().weighing(1));
    let loaded = nosy.clone();
    let builder = CacheBuilder::new()
        .hasher(Colliding::default())
        .clock(clock.clone())
        .expire_after_write(secs(10))
        .maximum_weight(4)
        .weigher(|_, value: &Nosy| value.weight);
    let cache = configure(builder).build(move |_| {
        loaded.visit();
        std::future::ready(Ok(loaded.clone()))
    });
    let cache = cache.unwrap();
    let _bound = nosy.cache.bind(&cache);
    let fill = || cache.insert_all((0..8).map(|key| (key, nosy.clone())));

    let lose_a_compute = || {
        let mut is_first_try = true;
        cache.compute(7, |_| {
            if std::mem::take(&mut is_first_try) {
                cache.invalidate(&7);
            }
            Some(nosy.clone())
        });
    };
    let actions: [&(dyn Fn() + Sync); 10] = [
        &fill,
        &|| cache.insert(7, nosy.clone()),
        &|| cache.insert(7, nosy.weighing(5)),
        &|| cache.invalidate(&7),
        &|| cache.invalidate_if(|_, _| true),
        &|| cache.invalidate_all(),
        &|| cache.policy().set_maximum(3),
        &|| clock.advance(secs(10)),
        &|| assert_eq!(cache.iter().count(), 3),
        &lose_a_compute,
    ];
    for action in actions {
        fill();
        cache.clean_up().await;
        let before = nosy.visits.load(SeqCst);
        action();
        cache.clean_up().await;
        assert!(nosy.visits.load(SeqCst) > before);
    }

    clock.advance(secs(10));
    cache.get(&7).await.unwrap();
    cache.refresh(&7).await.unwrap();
    let beaten = cache.get_with(&20, || {
        cache.invalidate(&20);
        std::future::ready(Ok(nosy.clone()))
    });
    beaten.await.unwrap();
    let repeats_and_extras = cache.get_all_with([21], |_| {
        cache.invalidate(&22);
        std::future::ready(Ok::<_, BoxError>(
            [21, 21, 22, 7].map(|key| (key, nosy.clone())),
        ))
    });
    repeats_and_extras.await.unwrap();
    assert_eq!(
        [20, 21, 22].map(|key| cache.contains_key(&key)),
        [false, true, false]
    );
}

#[test]
fn a_loader_and_a_value_that_is_dropped_may_call_the_cache() {
    on_threads(drop_values_in_every_way(|builder| builder));
}

#[test]
fn a_listener_may_call_the_cache_whatever_removed_the_value() {
    on_threads(drop_values_in_every_way(|builder| {
        builder
            .removal_listener(|_, value, _| value.visit())
            .async_removal_listener(|_, value, _| async move { value.visit() })
    }));
}

#[test]
fn the_span_of_a_read_whose_reload_is_called_off_closes_under_no_lock() {
    let ways_to_call_it_off: [fn(&Cache, &ManualClock); 4] = [
        |cache, _| cache.insert(1, (1, 9)),
        |cache, _| cache.invalidate(&1),
        |cache, _| assert!(cache.refresh(&1).now_or_never().unwrap().is_err()),
        |_, clock| clock.advance(secs(10)),
    ];
    let test = async move |call_off: fn(&Cache, &ManualClock)| {
        let (logs, clock, source) = (Logs::capture(), ManualClock::new(), Source::new());
        source.set_reply(Reply::Fail);
        let builder = Builder::new().clock(clock.clone());
        let builder = builder.refresh_after_write(secs(1));
        let cache = builder.expire_after_write(secs(10)).build(source).unwrap();
        cache.insert(1, (1, 0));
        clock.advance(secs(1));
        let (watched, closed) = (cache.clone(), Arc::new(AtomicUsize::new(0)));
        let count = closed.clone();
        logs.on_close(move || {
            let _ = watched.entry_count();
            count.fetch_add(1, SeqCst);
        });

        tracing::info_span!("request").in_scope(|| cache.get_if_present(&1));
        assert_eq!(closed.load(SeqCst), 0);
        call_off(&cache, &clock);
        settle().await;
        assert_eq!(closed.load(SeqCst), logs.spans().len());
    };
    on_threads(async move {
        let each_way = move || ways_to_call_it_off.map(|call_off| paused(test(call_off)));
        std::thread::spawn(each_way).join().unwrap();
    });
}
