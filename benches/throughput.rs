//! Requests a second, beside moka and quick_cache.
//!
//! `cargo bench --bench throughput [-- PART_OF_A_CASE_NAME]`

mod support;

use std::sync::Arc;

use larder::BoxError;
use support::contenders::*;
use support::plot::{self, Panel};
use support::race::Race;
use support::zipf;
use tokio::runtime::Runtime;

const HOT_KEYS: u64 = 100_000;
/// Room to spare, so that no contender's shards evict in the cases that are all hits.
const ROOMY: u64 = 2 * HOT_KEYS;
const ALL_KEYS: u64 = 1_000_000;

type Case = (&'static str, &'static [usize], fn(&Runtime) -> Race<'_>);

const CASES: [Case; 10] = [
    ("All hits", &[1, 2], all_hits),
    (
        "All hits, String keys, idle expiry, stats",
        &[1, 2],
        string_hits,
    ),
    ("Mixed, ready loader", &[1, 2], mixed::<false>),
    ("Mixed, yielding loader", &[64], mixed::<true>),
    ("Mixed, yielding, get_or_try_init", &[64], mixed_in_caller),
    ("All hits, get_or_try_init", &[1], hits_in_caller),
    ("Small cache, ready loader", &[2], small_cache),
    ("Inserts only", &[2], inserts),
    ("One hot key", &[1, 2], hot_key),
    ("Pages of 100 hits", &[1], pages),
];

fn main() -> Result<(), BoxError> {
    let runtime = support::two_workers();
    let _context = runtime.enter();
    let filter = support::argument().unwrap_or_default();
    let mut panels = Vec::new();
    println!("millions of keys a second (larder's median ratio to each)");
    for (case, task_counts, set_up) in CASES.iter().filter(|case| case.0.contains(&filter)) {
        let mut race = set_up(&runtime);
        for &tasks in *task_counts {
            let title = format!("{case}: {tasks} task{}", if tasks == 1 { "" } else { "s" });
            let standings = race.run(tasks);
            print!("{title:<52} larder {:7.2}", standings[0].rate);
            for peer in &standings[1..] {
                print!("   {} {:.2} ({:.2}x)", peer.name, peer.rate, peer.ratio);
            }
            println!();
            let series = standings
                .iter()
                .map(|entrant| (entrant.name.into(), entrant.rate));
            panels.push(Panel {
                title,
                series: series.collect(),
            });
        }
    }
    // Keeps the one-task and two-task panels of a case side by side.
    let is_lone = |title: &str| {
        CASES
            .iter()
            .any(|case| case.1.len() == 1 && title.starts_with(case.0))
    };
    panels.sort_by_key(|panel| is_lone(&panel.title));
    plot::bars(
        "throughput.svg",
        "Millions of keys a second (more is better)",
        &panels,
    )
}

fn hits_on(runtime: &Runtime, requests: impl Iterator<Item = u64>) -> Race<'_> {
    Race::new(runtime, requests)
        .enter(Larder::new::<false>(ROOMY), 0..HOT_KEYS)
        .enter(QuickCache::<false>::new(ROOMY), 0..HOT_KEYS)
        .enter(Moka::<false>::new(ROOMY), 0..HOT_KEYS)
        .enter(BareMap::new(HOT_KEYS), 0..0)
}

fn all_hits(runtime: &Runtime) -> Race<'_> {
    hits_on(runtime, zipf::keys(HOT_KEYS, 1.0, 1))
}

fn hot_key(runtime: &Runtime) -> Race<'_> {
    hits_on(runtime, std::iter::repeat(0))
}

fn string_hits(runtime: &Runtime) -> Race<'_> {
    let names: Arc<[String]> = (0..HOT_KEYS)
        .map(|key| format!("user:{key:08}:profile"))
        .collect();
    Race::new(runtime, zipf::keys(HOT_KEYS, 1.0, 1))
        .enter(LarderByName::new(ROOMY, names.clone()), 0..HOT_KEYS)
        .enter(QuickCacheByName::new(ROOMY, names.clone()), 0..HOT_KEYS)
        .enter(MokaByName::new(ROOMY, names), 0..HOT_KEYS)
}

fn mixed<const YIELDS: bool>(runtime: &Runtime) -> Race<'_> {
    let warm_up = || zipf::keys(ALL_KEYS, 1.0, 2).take(ALL_KEYS as usize);
    Race::new(runtime, zipf::keys(ALL_KEYS, 1.0, 1))
        .enter(Larder::new::<YIELDS>(HOT_KEYS), warm_up())
        .enter(QuickCache::<YIELDS>::new(HOT_KEYS), warm_up())
        .enter(Moka::<YIELDS>::new(HOT_KEYS), warm_up())
}

fn mixed_in_caller(runtime: &Runtime) -> Race<'_> {
    let warm_up = || zipf::keys(ALL_KEYS, 1.0, 2).take(ALL_KEYS as usize);
    Race::new(runtime, zipf::keys(ALL_KEYS, 1.0, 1))
        .enter(InCaller(Larder::new::<true>(HOT_KEYS)), warm_up())
        .enter(QuickCache::<true>::new(HOT_KEYS), warm_up())
        .enter(Moka::<true>::new(HOT_KEYS), warm_up())
}

fn hits_in_caller(runtime: &Runtime) -> Race<'_> {
    Race::new(runtime, zipf::keys(HOT_KEYS, 1.0, 1))
        .enter(InCaller(Larder::new::<true>(ROOMY)), 0..HOT_KEYS)
        .enter(QuickCache::<true>::new(ROOMY), 0..HOT_KEYS)
        .enter(Moka::<true>::new(ROOMY), 0..HOT_KEYS)
}

fn small_cache(runtime: &Runtime) -> Race<'_> {
    Race::new(runtime, zipf::keys(10_000, 1.0, 1))
        .enter(Larder::new::<false>(1000), 0..1000)
        .enter(QuickCache::<false>::new(1000), 0..1000)
        .enter(Moka::<false>::new(1000), 0..1000)
}

fn inserts(runtime: &Runtime) -> Race<'_> {
    let warm_up = || zipf::keys(ALL_KEYS, 1.0, 2).take(ALL_KEYS as usize);
    Race::new(runtime, zipf::keys(ALL_KEYS, 1.0, 1))
        .enter(Inserts(Larder::new::<false>(HOT_KEYS)), warm_up())
        .enter(Inserts(QuickCache::<false>::new(HOT_KEYS)), warm_up())
        .enter(Inserts(Moka::<false>::new(HOT_KEYS)), warm_up())
}

/// larder, read through `get_or_try_init` with a load that yields.
struct InCaller(Larder);

impl Contender for InCaller {
    const NAME: &str = Larder::NAME;

    async fn get(&self, key: u64) -> u64 {
        let load = async { Ok::<_, ()>(load::<true>(key).await) };
        let value = self.0.0.get_or_try_init(&key, load).await;
        value.expect("the load cannot fail")
    }
}

/// A cache that takes each request as an insert.
struct Inserts<C>(C);

impl Contender for Inserts<Larder> {
    const NAME: &str = Larder::NAME;

    async fn get(&self, key: u64) -> u64 {
        self.0.0.insert(key, key);
        key
    }
}

impl Contender for Inserts<QuickCache<false>> {
    const NAME: &str = QuickCache::<false>::NAME;

    async fn get(&self, key: u64) -> u64 {
        self.0.0.insert(key, key);
        key
    }
}

impl Contender for Inserts<Moka<false>> {
    const NAME: &str = Moka::<false>::NAME;

    async fn get(&self, key: u64) -> u64 {
        self.0.0.insert(key, key).await;
        key
    }
}

/// `get_all` of 100 keys, against the loop that a peer's user would write to get the same map.
fn pages(runtime: &Runtime) -> Race<'_> {
    let every_page = || 0..HOT_KEYS / PAGE;
    Race::new(runtime, zipf::keys(HOT_KEYS / PAGE, 1.0, 1))
        .enter(GetAll(Larder::new::<false>(ROOMY)), every_page())
        .enter(GetEachInTurn(QuickCache::<false>::new(ROOMY)), every_page())
        .enter(GetEachInTurn(Moka::<false>::new(ROOMY)), every_page())
}

const PAGE: u64 = 100;

struct GetAll(Larder);

impl Contender for GetAll {
    const NAME: &str = Larder::NAME;
    const KEYS_PER_REQUEST: u64 = PAGE;

    async fn get(&self, page: u64) -> u64 {
        let values = self.0.0.get_all(page * PAGE..(page + 1) * PAGE).await;
        values.expect("the loader cannot fail").len() as u64
    }
}

struct GetEachInTurn<C>(C);

impl<C: Contender> Contender for GetEachInTurn<C> {
    const NAME: &str = C::NAME;
    const KEYS_PER_REQUEST: u64 = PAGE;

    async fn get(&self, page: u64) -> u64 {
        let mut values = std::collections::HashMap::with_capacity(PAGE as usize);
        for key in page * PAGE..(page + 1) * PAGE {
            values.insert(key, self.0.get(key).await);
        }
        std::hint::black_box(values).len() as u64
    }
}
