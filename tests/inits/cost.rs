//! What a call costs in memory, and where its future can go.

use std::future::{pending, ready};
use std::hash::Hash;
use std::hint::black_box;

use allocation_counter::measure;
use axum::extract::{Path, State};
use futures::FutureExt;
use larder::{AsyncCache, CacheBuilder, Equivalent, Update};
use tokio::task::yield_now;

use crate::support::*;

type Texts = AsyncCache<String, String>;

#[test]
fn the_futures_are_send_with_borrowed_keys_in_a_task_and_in_a_handler() {
    async fn handler(State(cache): State<Texts>, Path(name): Path<String>) -> String {
        let key: &str = name.trim();
        let upper = async || yield_now().map(|()| key.to_uppercase()).await;
        cache.get_or_init(key, upper()).await;
        let fallible = async { Ok::<_, anyhow::Error>(upper().await) };
        cache.get_or_try_init(key, fallible).await.unwrap();
        let append = async |old: Option<String>| Ok::<_, ()>(Update::Put(old.unwrap() + key));
        cache.update(key.to_owned(), append).await.unwrap().unwrap()
    }
    let _: axum::Router<Texts> = axum::Router::new().route("/{name}", axum::routing::get(handler));
    paused(async {
        let cache = CacheBuilder::new().build_manual().unwrap();
        let task = tokio::spawn(handler(State(cache), Path(" a ".into())));
        assert_eq!(task.await.unwrap(), "Aa");
    });
}

#[test]
fn the_futures_are_no_larger_than_mokas() {
    async fn init<const BYTES: usize>() -> Row {
        let buffer = [0_u8; BYTES];
        yield_now().await;
        (black_box(&buffer).len() as u64, 1)
    }
    fn compare<const BYTES: usize>() {
        let (ours, theirs) = (manual(), moka::future::Cache::<u64, Row>::new(1));
        let fallible = || init::<BYTES>().map(Ok::<_, String>);
        let plain = (
            size_of_val(&ours.get_or_init(&1, init::<BYTES>())),
            size_of_val(&theirs.get_with_by_ref(&1, init::<BYTES>())),
        );
        let fallible = (
            size_of_val(&ours.get_or_try_init(&1, fallible())),
            size_of_val(&theirs.try_get_with_by_ref(&1, fallible())),
        );
        println!("{BYTES} bytes: {plain:?} and {fallible:?}");
        assert!(plain.0 <= plain.1 && fallible.0 <= fallible.1);
    }
    compare::<0>();
    compare::<16_384>();
}

#[test]
fn a_hit_allocates_nothing() {
    let plain = Builder::new();
    let full = Builder::new()
        .maximum_size(10)
        .expire_after_access(DAY)
        .record_stats();
    for builder in [plain, full.load_timeout(DAY).max_concurrent_loads(1)] {
        let cache = builder.build_manual().unwrap();
        cache.insert(1, (1, 1));
        let hits = || {
            let row = cache.get_or_init(&1, pending()).now_or_never();
            let tried = cache.get_or_try_init(&1, ready(Err(()))).now_or_never();
            let blocked = cache.blocking_get_or_init(&1, || (0, 0));
            assert_eq!(
                (row, tried, blocked),
                (Some((1, 1)), Some(Ok((1, 1))), (1, 1))
            );
        };
        hits();
        assert_eq!(measure(|| (0..1000).for_each(|_| hits())).count_total, 0);
    }
}

#[test]
fn a_composite_key_is_found_by_its_borrowed_parts_with_no_allocation() {
    #[derive(Hash)]
    struct Parts<'a>(&'a str, &'a str);
    impl Equivalent<(String, String)> for Parts<'_> {
        fn equivalent(&self, key: &(String, String)) -> bool {
            (self.0, self.1) == (&key.0, &key.1)
        }
    }
    // A wrapper needs no `Q: 'static`.
    fn find<Q>(cache: &AsyncCache<(String, String), u32>, key: &Q) -> Option<u32>
    where
        Q: Hash + Equivalent<(String, String)> + ?Sized,
    {
        cache.get_equivalent(key)
    }

    let cache = CacheBuilder::new().maximum_size(10).build_manual().unwrap();
    cache.insert(("eu".into(), "fr".into()), 33);
    let path = String::from("eu/fr");
    let (region, country) = path.split_once('/').unwrap();
    assert_eq!(find(&cache, &Parts(country, region)), None);
    let hit = || assert_eq!(find(&cache, &Parts(region, country)), Some(33));
    assert_eq!(measure(hit).count_total, 0);
}

/// Fails if `step` keeps even two bytes a run. A few tables may be made on first use.
#[track_caller]
fn assert_keeps_nothing(mut step: impl FnMut(u64)) {
    (0..100).for_each(&mut step);
    let kept = measure(|| (100..10_100).for_each(&mut step)).bytes_current;
    assert!(kept < 20_000, "{kept} bytes were kept");
}

#[test]
fn callers_that_leave_keep_no_memory() {
    let limited = Builder::new().max_concurrent_loads(2).tags(|_, _| ["row"]);
    for builder in [Builder::new(), limited] {
        let cache = builder.build_manual().unwrap();
        assert_keeps_nothing(|key| drop([hanging(&cache, key), hanging(&cache, key)]));

        // Waiters come and go while one load hangs.
        let mut running = hanging(&cache, 0);
        assert_keeps_nothing(|_| drop(hanging(&cache, 0)));

        // One flight passes from caller to caller, and never ends.
        assert_keeps_nothing(|_| {
            running = hanging(&cache, 0);
            assert!(running.is_woken() && running.poll().is_pending());
        });
    }
}

#[test]
fn updates_that_change_nothing_keep_no_memory() {
    let cache = manual();
    let open = |key| waiting(cache.update(key, |_| pending::<Result<_, ()>>()));
    assert_keeps_nothing(|key| drop([open(key), open(key)]));
    let _running = open(0);
    assert_keeps_nothing(|_| drop(open(0)));
}
