//! How the cost of nested loads and writes grows, and what unrelated caches cost each other.
//!
//! `cargo bench --bench nesting`
//!
//! Each figure is the ratio of two times from the same run. For work that is linear, ten times the size
//! takes about ten times as long.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use futures::FutureExt;
use futures::future::join_all;
use larder::{AsyncLoadingCache, BoxError, CacheBuilder, CacheWriter, async_trait};
use tokio::runtime::Runtime;
use tokio::task::yield_now;

type Builder = CacheBuilder<u64, u64>;
type Cache = AsyncLoadingCache<u64, u64>;

const SMALL: u64 = 5_000;
const REPEATS: usize = 3;

fn main() {
    println!("{:<56}{:>10}{:>10}", "", "us at n", "10n / n");
    let growth = |name: &str, work: &dyn Fn(u64)| {
        let [small, large] = [SMALL, 10 * SMALL].map(|size| fastest(|| work(size)));
        let each = small * 1e6 / SMALL as f64;
        println!("{name:<56}{each:>10.1}{:>10.1}", large / small);
    };
    for (with, limit) in [
        ("no limit", None),
        ("limit 1", Some(1)),
        ("limit 8", Some(8)),
    ] {
        let options = || {
            limit
                .into_iter()
                .fold(Builder::new(), Builder::max_concurrent_loads)
        };
        growth(&format!("one chain, {with}"), &|n| {
            get_all(options(), one_before, vec![n]);
        });
        growth(&format!("get_all of a chain, {with}"), &|n| {
            get_all(options(), one_before, Vec::from_iter(0..n));
        });
        growth(&format!("get_all of a chain, reversed, {with}"), &|n| {
            get_all(options(), one_before, Vec::from_iter((0..n).rev()));
        });
        growth(&format!("get_all of a chain, shuffled, {with}"), &|n| {
            let mut keys = Vec::from_iter(0..n);
            fastrand::Rng::with_seed(1).shuffle(&mut keys);
            get_all(options(), one_before, keys);
        });
        growth(&format!("each key needs the two before, {with}"), &|n| {
            get_all(options(), two_before, vec![n]);
        });
        growth(&format!("one key needs all the others, {with}"), &|n| {
            get_all(options(), all_if_odd, vec![2 * n + 1]);
        });
        growth(&format!("all keys need one, {with}"), &|n| {
            get_all(options(), zero, Vec::from_iter((0..n).rev()));
        });
        growth(
            &format!("chains through two caches by turns, {with}"),
            &|n| {
                alternate(options(), n);
            },
        );
    }
    growth("writes that each write one index key", &write_with_index);
    growth("writes queued for one key, and shutdown", &|n| {
        drop(stuck_writes(n));
    });

    println!("\n{:<56}{:>20}", "", "beside / alone");
    let limited = || Builder::new().max_concurrent_loads(4);
    let interference = |name: &str, work: &dyn Fn(), neighbours: &dyn Fn() -> Box<dyn Send>| {
        let alone = fastest(work);
        let _neighbours = neighbours();
        println!("{name:<56}{:>20.2}", fastest(work) / alone);
    };
    interference(
        "nested loads, beside 10,000 idle caches with a limit",
        &|| get_all(limited(), one_before, vec![4 * SMALL]),
        &|| {
            Box::new(Vec::from_iter(
                (0..10_000).map(|_| limited().build_manual()),
            ))
        },
    );
    interference(
        "50,000 loads under a limit, beside queued writes",
        &|| get_all(limited(), |_| Vec::new(), Vec::from_iter(0..50_000)),
        &|| Box::new(stuck_writes(1000)),
    );
}

fn fastest(work: impl Fn()) -> f64 {
    let time = |_| {
        let began = Instant::now();
        work();
        began.elapsed().as_secs_f64()
    };
    (0..REPEATS).map(time).fold(f64::MAX, f64::min)
}

fn runtime() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().build().expect("a runtime")
}

fn one_before(key: u64) -> Vec<u64> {
    Vec::from_iter(key.checked_sub(1))
}

fn two_before(key: u64) -> Vec<u64> {
    Vec::from_iter((key.saturating_sub(2)..key).rev())
}

fn all_if_odd(key: u64) -> Vec<u64> {
    Vec::from_iter((0..key * (key % 2)).step_by(2))
}

fn zero(key: u64) -> Vec<u64> {
    Vec::from_iter((key > 0).then_some(0))
}

/// A cache whose loader gets the keys that `needs` names from `next`, for as long as that lives.
fn dependent(options: Builder, needs: fn(u64) -> Vec<u64>, next: &Arc<OnceLock<Cache>>) -> Cache {
    let next = Arc::downgrade(next);
    let cache = options.build(move |key| {
        let next = next.upgrade().expect("the next cache");
        async move {
            yield_now().await;
            next.wait().get_all(needs(key)).await?;
            Ok(key)
        }
    });
    cache.expect("valid options")
}

fn get_all(options: Builder, needs: fn(u64) -> Vec<u64>, keys: Vec<u64>) {
    let own = Arc::default();
    let cache = dependent(options, needs, &own);
    let loaded = runtime().block_on(own.get_or_init(|| cache).get_all(keys));
    loaded.expect("no load fails");
}

/// Two caches, each of whose loaders asks the other for the key before its own.
fn alternate(options: Builder, keys: u64) {
    let (first, second) = (Arc::default(), Arc::default());
    let caches = [&second, &first].map(|next| dependent(options.clone(), one_before, next));
    let [first, second] = [(&first, 0), (&second, 1)].map(|(slot, number)| {
        let cache: &Cache = slot.get_or_init(|| caches[number].clone());
        cache.get_all((0..keys / 2).rev())
    });
    let loaded = runtime().block_on(futures::future::try_join(first, second));
    loaded.expect("no load fails");
}

/// Writes key 0 as an index, along with every other key. A delete never ends.
struct Indexing(std::sync::Weak<OnceLock<larder::AsyncCache<u64, u64>>>);

#[async_trait]
impl CacheWriter<u64, u64> for Indexing {
    async fn write(&self, key: &u64, value: &u64) -> Result<(), BoxError> {
        yield_now().await;
        if let Some(own) = self.0.upgrade().filter(|_| *key != 0) {
            own.wait().write(0, *value).await?;
        }
        Ok(())
    }

    async fn delete(&self, _: &u64) -> Result<(), BoxError> {
        std::future::pending().await
    }
}

fn write_with_index(writes: u64) {
    let own = Arc::default();
    let cache = Builder::new().writer(Indexing(Arc::downgrade(&own)));
    let cache = own.get_or_init(|| cache.build_manual().expect("valid options"));
    let results = runtime().block_on(join_all((1..=writes).map(|key| cache.write(key, key))));
    assert!(results.iter().all(Result::is_ok));
}

/// A runtime on which that many deletes of one key are queued.
fn stuck_writes(writes: u64) -> Runtime {
    let cache = Builder::new().writer(Indexing(Default::default()));
    let (cache, runtime) = (cache.build_manual().expect("valid options"), runtime());
    runtime.block_on(async {
        (0..writes).for_each(|_| assert!(cache.delete(&0).now_or_never().is_none()));
    });
    runtime
}
