//! `get_all_or_try_init` and `Batch::not_found`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use futures::join;
use larder::{AsyncBulkCacheLoader, Batch, BoxError, ErrorKind, async_trait};
use tokio::time::{sleep, timeout};

use crate::support::*;
use crate::{Builder, Cache, each_kind};

/// Records its calls, and has ten times each key but 0.
#[derive(Default)]
struct Table(Mutex<Vec<Vec<u32>>>);

impl Table {
    async fn read(&self, cache: &Cache, keys: &[u32]) -> HashMap<u32, u32> {
        let select = |mut keys: Vec<u32>| async move {
            keys.sort_unstable();
            self.0.lock().unwrap().push(keys.clone());
            sleep(secs(1)).await;
            Ok::<_, ()>(
                keys.into_iter()
                    .filter(|&key| key > 0)
                    .map(|key| (key, 10 * key)),
            )
        };
        cache
            .get_all_or_try_init(keys.to_vec(), select)
            .await
            .unwrap()
    }

    fn calls(self) -> Vec<Vec<u32>> {
        self.0.into_inner().unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn init_gets_only_the_keys_that_nobody_has_or_is_loading() {
    for cache in each_kind(Builder::new().cache_not_found_for(DAY)) {
        let table = Table::default();
        cache.insert(1, 1);
        let (first, second) = join!(
            table.read(&cache, &[0, 1, 2, 2, 3]),
            table.read(&cache, &[4, 3, 0])
        );
        assert_eq!(first, [(1, 1), (2, 20), (3, 30)].into());
        assert_eq!(second, [(3, 30), (4, 40)].into());
        assert_eq!(table.read(&cache, &[0, 4]).await, [(4, 40)].into());
        assert_eq!(table.calls(), [vec![0, 2, 3], vec![4]]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_keys_of_a_caller_who_gives_up_or_fails_otherwise_go_into_one_more_call() {
    for cache in each_kind(Builder::new()) {
        let table = Table::default();
        let dropped = timeout(millis(500), table.read(&cache, &[1, 2]));
        let (_, heir) = join!(dropped, table.read(&cache, &[1, 2]));
        let failing = cache.get_all_or_try_init([3, 4], |_| async {
            sleep(secs(3)).await;
            Err::<[_; 0], _>("down")
        });
        let (failed, other) = join!(failing, table.read(&cache, &[3, 4, 5]));
        assert_eq!(
            (heir.len(), failed, other.len()),
            (2, Err(Arc::new("down")), 3)
        );
        let calls = table.calls();
        assert_eq!(calls[..2], [[1, 2], [1, 2]]);
        assert_eq!(calls[2..].concat().len(), 3);
        assert!(calls.len() <= 4, "{calls:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_wins_over_the_batch() {
    for cache in each_kind(Builder::new()) {
        let table = Table::default();
        let (found, ()) = join!(table.read(&cache, &[1, 2]), async { cache.invalidate(&1) });
        assert_eq!(
            (found.len(), cache.peek(&1), cache.peek(&2)),
            (2, None, Some(20))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_would_wait_for_itself_loads_the_key_without_storing_it() {
    for cache in each_kind(Builder::new()) {
        let table = Table::default();
        let outer = cache.get_or_init(&1, async {
            table.read(&cache, &[1, 2]).await.values().sum()
        });
        assert_eq!(unless_stuck(outer).await, 30);
        assert_eq!((cache.peek(&1), cache.loads_in_flight()), (Some(30), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn not_found_answers_a_key_while_the_call_hangs_on_another() {
    struct HalfHung;
    #[async_trait]
    impl AsyncBulkCacheLoader<u32, u32> for HalfHung {
        async fn load_all(&self, batch: &Batch<u32, u32>) -> Result<(), BoxError> {
            batch.not_found(&1);
            batch.not_found(&99);
            std::future::pending().await
        }
    }
    let builder = Builder::new().batch_window(millis(5)).load_timeout(secs(5));
    let cache = builder.build_bulk(HalfHung).unwrap();
    let (absent, hung) = join!(cache.get(&1), cache.get(&2));
    assert_eq!(
        [absent, hung].map(|it| it.unwrap_err().kind()),
        [ErrorKind::NotFound, ErrorKind::TimedOut]
    );
}
