//! `expire_after`: lifetimes and refresh times chosen entry by entry.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder::{CacheBuilder, ErrorKind, Expiry, RemovalCause};
use tokio::time::{Instant, sleep};

use crate::support::*;

type Lifetime = Option<Duration>;

#[derive(Debug, PartialEq)]
enum Asked {
    Create,
    Update(Lifetime),
    Read(Lifetime),
}

/// Gives 10 s on create, 20 s on update and `on_read` on a read, and records what it is asked.
#[derive(Clone)]
struct Scripted {
    on_read: fn(Lifetime) -> Lifetime,
    asked: Arc<Mutex<Vec<Asked>>>,
}

impl Scripted {
    fn reading(on_read: fn(Lifetime) -> Lifetime) -> Self {
        let asked = Arc::default();
        Self { on_read, asked }
    }

    fn take(&self) -> Vec<Asked> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }
}

impl Expiry<u64, Row> for Scripted {
    fn expire_after_create(&self, _: &u64, _: &Row) -> Lifetime {
        self.asked.lock().unwrap().push(Asked::Create);
        Some(secs(10))
    }

    fn expire_after_update(&self, _: &u64, _: &Row, remaining: Lifetime) -> Lifetime {
        self.asked.lock().unwrap().push(Asked::Update(remaining));
        Some(secs(20))
    }

    fn expire_after_read(&self, _: &u64, _: &Row, remaining: Lifetime) -> Lifetime {
        self.asked.lock().unwrap().push(Asked::Read(remaining));
        (self.on_read)(remaining)
    }
}

fn scripted(route: Route, options: Builder, on_read: fn(Lifetime) -> Lifetime) -> (Rig, Scripted) {
    let expiry = Scripted::reading(on_read);
    (
        route.rig(options.expire_after(expiry.clone()), Source::new()),
        expiry,
    )
}

/// A key lives for as many seconds as it says.
fn by_key() -> Builder {
    Builder::new().expire_after(|key: &u64, _: &Row| Some(secs(*key)))
}

#[test]
fn each_entry_expires_and_is_reported_at_its_own_time_with_no_further_call() {
    paused(async {
        let (removals, began) = (Removals::new(), Instant::now());
        let rig = Route::Get.rig(
            by_key().removal_listener(removals.listener()),
            Source::new(),
        );
        rig.cache.get_all([1_000_000, 3600, 1, 70]).await.unwrap();

        for key in [1, 70, 3600, 1_000_000] {
            tokio::time::sleep_until(began + secs(key) - millis(1)).await;
            assert_eq!(
                (rig.cache.contains_key(&key), removals.take()),
                (true, vec![])
            );
            sleep(millis(1)).await;
            assert!(!rig.cache.contains_key(&key));
            sleep(millis(10)).await;
            assert_eq!(removals.take(), [(key, (key, 1), RemovalCause::Expired)]);
        }
    });
}

#[test]
fn a_lifetime_of_zero_reaches_the_caller_and_keeps_nothing() {
    every_route(async |route| {
        let rig = route.rig(by_key(), Source::new());
        assert_eq!((rig.ask(0).await, rig.cache.entry_count()), (Ok((0, 1)), 0));
    });
}

#[test]
fn none_and_huge_lifetimes_mean_for_ever() {
    for lifetime in [None, Some(Duration::MAX)] {
        paused(async {
            let options = Builder::new().expire_after(move |_: &u64, _: &Row| lifetime);
            let rig = Route::Get.rig(options, Source::new());
            rig.ask(1).await.unwrap();
            sleep(20 * DAY).await;
            assert_eq!(rig.cache.policy().time_left(&1), Some(Duration::MAX));
        });
    }
}

#[test]
fn a_load_is_a_create_and_no_read() {
    every_route(async |route| {
        let (rig, expiry) = scripted(route, Builder::new(), |left| left);
        rig.source.set_delay(secs(5));
        let _ = tokio::join!(rig.ask(1), rig.ask(1));
        assert_eq!(expiry.take(), [Asked::Create]);
        assert_eq!(rig.cache.policy().time_left(&1), Some(secs(10)));
    });
}

#[test]
fn inserts_computes_and_reloads_over_a_live_value_are_updates() {
    paused(async {
        let (Rig { cache, .. }, expiry) = scripted(Route::Get, Builder::new(), |left| left);
        cache.insert(1, (1, 0));
        sleep(secs(1)).await;
        cache.insert(1, (1, 0));
        sleep(secs(2)).await;
        cache.compute(1, |old| old);
        sleep(secs(3)).await;
        cache.refresh(&1).await.unwrap();

        let updates = [9, 18, 17].map(|left| Asked::Update(Some(secs(left))));
        assert_eq!(expiry.take()[1..], updates);
        assert_eq!(cache.policy().time_left(&1), Some(secs(20)));
    });
}

#[test]
fn writing_over_an_expired_entry_that_is_still_held_is_a_create() {
    paused(async {
        let (rig, expiry) = scripted(Route::Get, Builder::new().stale_if_error(DAY), |left| left);
        rig.cache.insert(1, (1, 0));
        sleep(secs(10)).await;
        assert_eq!(rig.cache.entry_count(), 1);
        rig.cache.insert(1, (1, 0));
        assert_eq!(expiry.take(), [Asked::Create, Asked::Create]);
    });
}

#[test]
fn each_hit_asks_once_and_looking_does_not() {
    on_routes(Route::READS, async |route| {
        let (rig, expiry) = scripted(route, Builder::new(), |left| left);
        rig.cache.insert(1, (1, 0));
        sleep(secs(4)).await;
        assert!(rig.cache.peek(&1).is_some() && rig.cache.contains_key(&1));
        assert_eq!(
            (rig.cache.iter().count(), expiry.take()),
            (1, vec![Asked::Create])
        );

        assert_eq!(rig.ask(1).await.ok(), rig.cache.get_if_present(&1));
        assert_eq!(
            expiry.take(),
            [6, 6].map(|left| Asked::Read(Some(secs(left))))
        );
    });
}

#[test]
fn a_read_can_lengthen_or_shorten_a_life_and_the_sweep_follows() {
    let reads: [fn(Lifetime) -> Lifetime; 2] = [|_| Some(secs(100)), |_| Some(secs(1))];
    for on_read in reads {
        on_routes(Route::READS, async |route| {
            let (rig, _) = scripted(route, Builder::new(), on_read);
            rig.cache.insert(1, (1, 0));
            sleep(secs(1)).await;
            rig.ask(1).await.unwrap();

            sleep(on_read(None).unwrap() - millis(1)).await;
            assert!(rig.cache.contains_key(&1));
            sleep(millis(10)).await;
            assert_eq!(rig.cache.entry_count(), 0);
        });
    }
}

#[test]
fn a_read_can_end_a_life_or_make_it_endless() {
    paused(async {
        let (once, _) = scripted(Route::Get, Builder::new(), |_| Some(Duration::ZERO));
        let (pinned, _) = scripted(Route::Get, Builder::new(), |_| None);
        for rig in [&once, &pinned] {
            rig.cache.insert(1, (1, 0));
            assert_eq!(rig.cache.get_if_present(&1), Some((1, 0)));
        }
        assert_eq!(once.cache.get_if_present(&1), None);
        sleep(DAY).await;
        assert!(pinned.cache.contains_key(&1));
    });
}

#[test]
fn beside_a_fixed_expiry_the_earlier_deadline_wins() {
    for options in [
        by_key().expire_after_write(secs(5)),
        by_key().expire_after_access(secs(5)),
    ] {
        paused(async {
            let Rig { cache, .. } = Route::Get.rig(options, Source::new());
            cache.get_all([2, 9]).await.unwrap();
            let left = [2, 9].map(|key| cache.policy().time_left(&key));
            assert_eq!(left, [Some(secs(2)), Some(secs(5))]);
        });
    }
}

#[test]
fn a_panic_on_create_fails_that_key_alone() {
    every_route(async |route| {
        let options = Builder::new().expire_after(|key: &u64, _: &Row| Some(DAY / *key as u32));
        let rig = route.rig(options, Source::taking(secs(1)));
        let outcomes = tokio::join!(rig.ask(0), rig.ask(1));
        assert_eq!(outcomes, (Err(ErrorKind::Panicked), Ok((1, 1))));
        assert_eq!(
            (rig.cache.entry_count(), rig.cache.loads_in_flight()),
            (1, 0)
        );
    });
}

#[test]
fn a_panic_on_read_fails_that_read_alone() {
    on_routes(Route::READS, async |route| {
        let (rig, _) = scripted(route, Builder::new(), |_| panic!("no lifetime"));
        rig.cache.insert(1, (1, 0));
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Panicked));
        rig.cache.insert(1, (1, 7));
        assert_eq!(rig.cache.peek(&1), Some((1, 7)));
    });
}

#[test]
fn an_entrys_refresh_time_overrides_the_caches() {
    struct SoonerIfOdd;

    impl Expiry<u64, Row> for SoonerIfOdd {
        fn expire_after_create(&self, _: &u64, _: &Row) -> Lifetime {
            None
        }

        fn refresh_after(&self, key: &u64, _: &Row) -> Lifetime {
            (key % 2 == 1).then_some(secs(1))
        }
    }

    paused(async {
        let options = Builder::new()
            .expire_after(SoonerIfOdd)
            .refresh_after_write(secs(2));
        let rig = Route::Get.rig(options, Source::new());
        rig.cache.insert_all([1, 2].map(|key| (key, (key, 0))));
        for reloaded in [vec![1], vec![1, 1, 2]] {
            sleep(secs(1)).await;
            rig.cache.get_all([1, 2]).await.unwrap();
            settle().await;
            assert_eq!(rig.source.keys_seen(), reloaded);
        }
    });
}

/// A token is the time at which it stops being valid. It is renewed half way there.
struct TokenLife;

impl Expiry<(), Instant> for TokenLife {
    fn expire_after_create(&self, (): &(), token: &Instant) -> Lifetime {
        Some(*token - Instant::now())
    }

    fn refresh_after(&self, (): &(), token: &Instant) -> Lifetime {
        Some((*token - Instant::now()) / 2)
    }
}

#[test]
fn a_token_in_use_is_renewed_unseen_and_never_served_past_its_deadline() {
    paused(async {
        let source = Source::taking(secs(2));
        let issuer = source.clone();
        let tokens = CacheBuilder::new()
            .expire_after(TokenLife)
            .build(move |()| {
                let (issuer, valid_until) = (issuer.clone(), Instant::now() + secs(60));
                async move { issuer.fetch(0).await.map(|_| valid_until) }
            });
        let tokens = tokens.unwrap();
        tokens.get(&()).await.unwrap();
        for _ in 0..300 {
            sleep(secs(1)).await;
            assert!(tokens.get_if_present(&()).unwrap() > Instant::now() + secs(25));
        }
        assert!((9..=11).contains(&source.call_count()));

        source.set_reply(Reply::Fail);
        while let Ok(token) = tokens.get(&()).await {
            assert!(token > Instant::now());
            sleep(secs(1)).await;
        }
    });
}
