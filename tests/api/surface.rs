//! The promises of the types. Much of this file passes by compiling.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;
use std::hash::RandomState;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use larder::{
    AsyncBulkCacheLoader, AsyncCache, AsyncCacheLoader, AsyncLoadingCache, BoxError, CacheBuilder,
    ErrorKind, async_trait, loader,
};
use tokio::time::sleep;

use crate::support::*;

/// Has only what a key must have.
#[derive(Clone, PartialEq, Eq, Hash)]
struct BareKey(u64);

/// Has only what a value must have.
#[derive(Clone)]
struct BareValue(u64);

#[test]
fn a_closure_is_a_loader_and_may_use_the_question_mark() {
    paused(async {
        let base = Arc::new(100);
        let cache = CacheBuilder::new()
            .maximum_size(10)
            .build(move |text: String| {
                let base = base.clone();
                async move { Ok(*base + text.parse::<u64>()?) }
            });

        assert_eq!(cache.unwrap().get("7").await.unwrap(), 107);
    });
}

#[test]
fn an_async_function_or_async_closure_is_a_loader() {
    async fn double(key: u64) -> Result<u64, BoxError> {
        Ok(key * 2)
    }
    paused(async {
        let by_function = CacheBuilder::new().build(double).unwrap();
        let by_closure = CacheBuilder::new()
            .build(async |key: u64| Ok(key * 3))
            .unwrap();

        assert_eq!(by_function.get(&7).await.unwrap(), 14);
        assert_eq!(by_closure.get(&7).await.unwrap(), 21);
    });
}

#[test]
fn a_bulk_closure_may_return_any_collection_of_pairs() {
    fn pairs(keys: Vec<u64>) -> impl Iterator<Item = (u64, u64)> {
        keys.into_iter().map(|key| (key, key * 2))
    }
    paused(async {
        for cache in [
            CacheBuilder::new().build_bulk(|keys| async { Ok(pairs(keys)) }),
            CacheBuilder::new().build_bulk(|keys| async { Ok(Vec::from_iter(pairs(keys))) }),
            CacheBuilder::new().build_bulk(|keys| async { Ok(BTreeMap::from_iter(pairs(keys))) }),
        ] {
            assert_eq!(
                cache.unwrap().get_all([1, 2]).await.unwrap(),
                [(1, 2), (2, 4)].into()
            );
        }
    });
}

#[test]
fn the_optional_adapter_turns_none_into_not_found() {
    paused(async {
        let halve =
            loader::optional(
                |key: u64| async move { Ok(key.is_multiple_of(2).then_some(key / 2)) },
            );
        let cache = CacheBuilder::new().build(halve).unwrap();

        assert_eq!(cache.get(&8).await.unwrap(), 4);
        assert_eq!(cache.get(&7).await.unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(cache.get_all([1, 2]).await.unwrap(), [(2, 1)].into());
    });
}

#[test]
fn the_blocking_adapter_runs_off_the_runtimes_thread() {
    paused(async {
        let on_thread =
            loader::blocking(|text: String| Ok((text.parse::<u8>()?, std::thread::current().id())));
        let cache = CacheBuilder::new().build(on_thread).unwrap();

        let (number, thread) = cache.get("7").await.unwrap();

        assert_eq!(number, 7);
        assert_ne!(thread, std::thread::current().id());
        assert_eq!(
            cache.get("seven").await.unwrap_err().kind(),
            ErrorKind::Load
        );
    });
}

#[test]
fn the_supplier_adapter_ignores_the_key() {
    paused(async {
        let calls = AtomicUsize::new(0);
        let count = loader::supplier(move || std::future::ready(Ok(calls.fetch_add(1, SeqCst))));
        let cache = CacheBuilder::new().build(count).unwrap();

        assert_eq!(
            [cache.get(&()).await.unwrap(), cache.get(&()).await.unwrap()],
            [0, 0]
        );
        assert_eq!(cache.refresh(&()).await.unwrap(), Some(1));
    });
}

#[test]
fn an_arc_of_a_loader_is_a_loader_with_the_same_reload() {
    paused(async {
        let source = Arc::new(Source::new());
        let plain: Arc<dyn AsyncCacheLoader<u64, Row>> = source.clone();
        let bulk: Arc<dyn AsyncBulkCacheLoader<u64, Row>> = source.clone();
        for cache in [
            Builder::new().build(source.clone()),
            Builder::new().build(plain),
            Builder::new().build_bulk(source.clone()),
            Builder::new().build_bulk(bulk),
        ] {
            let cache = cache.unwrap();

            assert_eq!(cache.get(&7).await.unwrap(), (7, 1));
            assert_eq!(cache.refresh(&7).await.unwrap(), Some((7, 1)));
            assert_eq!(source.calls().pop().unwrap().old, [(7, 1)]);
        }
    });
}

#[test]
fn keys_and_values_need_not_be_debug_and_reload_defaults_to_load() {
    struct Double;
    #[async_trait]
    impl AsyncCacheLoader<BareKey, BareValue> for Double {
        async fn load(&self, key: &BareKey) -> Result<Option<BareValue>, BoxError> {
            Ok(Some(BareValue(key.0 * 2)))
        }
    }
    paused(async {
        let builder = CacheBuilder::new().name("doubles");
        assert!(format!("{builder:?}").contains("doubles"));
        let cache = builder.build(Double).unwrap();
        cache.insert(BareKey(7), BareValue(0));

        assert_eq!(cache.refresh(&BareKey(7)).await.unwrap().unwrap().0, 14);
        assert!(format!("{cache:?}").contains("doubles"));
    });
}

#[test]
fn handles_are_send_sync_clone_and_debug_and_every_future_is_send() {
    fn is_a_handle(_: &(impl Send + Sync + Clone + Debug + 'static)) {}
    fn is_send(_: impl Future + Send) {}
    let load = |key: BareKey| async move { Ok(BareValue(key.0)) };
    let cache: AsyncLoadingCache<BareKey, BareValue> = CacheBuilder::new().build(load).unwrap();
    let manual: AsyncCache<BareKey, BareValue> = cache.clone().into();
    let (key, keys) = (BareKey(7), || [BareKey(7)]);

    is_a_handle(&cache);
    is_a_handle(&manual);
    is_a_handle(&CacheBuilder::<BareKey, BareValue>::new());
    is_send(cache.get(&key));
    is_send(cache.get_optional(&key));
    is_send(cache.get_all(keys()));
    is_send(cache.get_each(keys()));
    is_send(cache.refresh(&key));
    is_send(cache.refresh_all(keys()));
    is_send(manual.get_with(&key, || load(key.clone())));
    is_send(manual.get_all_with(keys(), |_| async { Ok([]) }));
    is_send(manual.write(key.clone(), BareValue(7)));
    is_send(manual.delete(&key));
    is_send(manual.write_all([(key.clone(), BareValue(7))]));
    is_send(manual.delete_all(keys()));
    is_send(manual.clean_up());
    assert_eq!(
        size_of_val(&cache),
        size_of::<usize>(),
        "a clone copies one pointer"
    );
}

#[test]
fn a_spawned_task_can_ask_for_keys_that_it_maps_from_borrowed_ones() {
    paused(async {
        let cache = CacheBuilder::new()
            .build(|word: String| async move { Ok(word.len()) })
            .unwrap();
        let task = tokio::spawn(async move {
            let words = ["a".to_owned(), "bc".to_owned()];
            let cloned = cache.get_all(words.iter().cloned()).await.unwrap();
            let mapped = cache
                .get_all(words.iter().map(|word| word.repeat(2)))
                .await
                .unwrap();
            (cloned["bc"], mapped["bcbc"])
        });

        assert_eq!(task.await.unwrap(), (2, 4));
    });
}

#[test]
fn the_future_of_get_stays_small_however_large_the_loader_or_the_value() {
    paused(async {
        let cache = CacheBuilder::new().build(|_: String| async {
            let buffer = [7_u8; 16 << 10];
            sleep(secs(1)).await;
            Ok([std::hint::black_box(buffer)[0]; 1024])
        });
        let cache = cache.unwrap();

        assert!(size_of_val(&cache.get("key")) <= 256);
        assert!(size_of_val(&cache.get_optional("key")) <= 256);
        assert_eq!(cache.get("key").await.unwrap(), [7; 1024]);
    });
}

#[test]
fn lookups_take_the_borrowed_form_of_a_key() {
    paused(async {
        let words = CacheBuilder::new()
            .build(|word: String| async move { Ok(word.len()) })
            .unwrap();
        assert_eq!(words.get("abc").await.unwrap(), 3);
        assert_eq!(words.get(&"abc".to_owned()).await.unwrap(), 3);
        assert_eq!(words.refresh("abc").await.unwrap(), Some(3));
        assert_eq!(
            (words.get_if_present("abc"), words.peek("abc")),
            (Some(3), Some(3))
        );
        words.invalidate("abc");
        assert!(!words.contains_key("abc"));

        let files = CacheBuilder::<PathBuf, u8>::new().build_manual().unwrap();
        assert_eq!(
            files
                .get_with(Path::new("a/b"), || async { Ok(1) })
                .await
                .unwrap(),
            1
        );
        assert_eq!(files.peek(Path::new("a//b")), Some(1));

        let blobs = CacheBuilder::<Vec<u8>, u8>::new().build_manual().unwrap();
        blobs.insert(b"abc".to_vec(), 2);
        assert_eq!(blobs.peek(b"abc".as_slice()), Some(2));

        let shared = CacheBuilder::<Arc<str>, u8>::new().build_manual().unwrap();
        shared.insert("abc".into(), 3);
        assert_eq!(shared.get_if_present("abc"), Some(3));
    });
}

#[test]
fn an_owned_key_is_made_only_to_start_a_load() {
    static MADE: AtomicUsize = AtomicUsize::new(0);
    #[derive(PartialEq, Eq, Hash)]
    struct Id(u64);
    #[derive(PartialEq, Eq, Hash)]
    struct OwnedId(Id);
    impl Clone for OwnedId {
        fn clone(&self) -> Self {
            self.0.to_owned()
        }
    }
    impl Borrow<Id> for OwnedId {
        fn borrow(&self) -> &Id {
            &self.0
        }
    }
    impl ToOwned for Id {
        type Owned = OwnedId;
        fn to_owned(&self) -> OwnedId {
            MADE.fetch_add(1, SeqCst);
            OwnedId(Id(self.0))
        }
    }
    paused(async {
        let cache = CacheBuilder::new().build(|id: OwnedId| async move {
            sleep(secs(1)).await;
            Ok(id.0.0)
        });
        let cache = cache.unwrap();
        assert!(futures::poll!(Box::pin(cache.get(&Id(7)))).is_pending());
        let for_the_miss = MADE.load(SeqCst);

        let (joined, hit) = (cache.get(&Id(7)).await, cache.get(&Id(7)).await);
        assert_eq!(
            (joined.unwrap(), hit.unwrap(), cache.get_if_present(&Id(8))),
            (7, 7, None)
        );

        assert!(for_the_miss > 0);
        assert_eq!(MADE.load(SeqCst), for_the_miss);
    });
}

#[test]
fn a_cache_can_name_its_hasher() {
    paused(async {
        let builder = Builder::new().maximum_size(500).hasher(RandomState::new());
        let cache: AsyncLoadingCache<u64, Row, RandomState> =
            builder.build_bulk(Source::new()).unwrap();

        let rows = cache.get_all(0..500).await.unwrap();

        assert!(rows.iter().all(|(key, &row)| cache.peek(key) == Some(row)));
        assert_eq!((rows.len(), cache.policy().maximum()), (500, Some(500)));
    });
}

#[test]
fn the_default_hasher_is_seeded_at_random() {
    use std::hash::BuildHasher;
    let hashes = [(); 2].map(|()| larder::DefaultHashBuilder::default().hash_one(7));
    assert_ne!(hashes[0], hashes[1]);
}

#[test]
fn clones_of_a_cache_share_it_and_clones_of_a_builder_make_separate_ones() {
    let builder = Builder::new().maximum_size(1).record_stats();
    let (first, second) = (
        builder.clone().build_manual().unwrap(),
        builder.build_manual().unwrap(),
    );

    first.clone().insert(1, (1, 0));
    second.insert(2, (2, 0));

    assert_eq!(
        [1, 2].map(|key| first.get_if_present(&key)),
        [Some((1, 0)), None]
    );
    assert_eq!(
        HashMap::from_iter(&second),
        HashMap::<_, _>::from([(2, (2, 0))])
    );
    assert_eq!(second.stats().requests(), 0);
}

#[test]
fn with_no_options_a_cache_is_unbounded_and_never_expires() {
    paused(async {
        let cache = Builder::new().build_manual().unwrap();
        cache.insert_all((0..20_000).map(|key| (key, (key, 0))));

        sleep(20 * DAY).await;
        cache.clean_up().await;

        assert_eq!(
            (cache.iter().count(), cache.policy().maximum()),
            (20_000, None)
        );
    });
}

#[test]
fn the_hints_about_the_table_change_no_behaviour() {
    for (capacity, threads) in [(0, 1), (1, 3), (100_000, 1000)] {
        let builder = Builder::new()
            .initial_capacity(capacity)
            .concurrency_level(threads);
        let cache = builder.maximum_size(5000).build_manual().unwrap();

        cache.insert_all((0..6000).map(|key| (key, (key, 0))));

        assert_eq!(
            (cache.iter().count(), cache.peek(&5999)),
            (5000, Some((5999, 0)))
        );
    }
}
