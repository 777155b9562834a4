//! `jitter`. It is random, so the bounds here are many standard deviations wide.

use std::time::Duration;

use larder::Expiry;
use tokio::time::sleep;

use crate::support::*;

const KEYS: u64 = 1000;
const PERIOD: Duration = secs(100);

fn filled(options: Builder) -> Rig {
    let rig = Route::Get.rig(options, Source::new());
    rig.cache.insert_all((0..KEYS).map(|key| (key, (key, 0))));
    rig
}

/// With a jitter of a fifth, nothing is due before 80 s, about half by 90 s and all by 100 s.
async fn assert_spread(due: impl AsyncFn() -> u64) {
    sleep(secs(80) - millis(1)).await;
    assert_eq!(due().await, 0);
    sleep(secs(10) + millis(1)).await;
    let half = due().await;
    assert!((350..650).contains(&half), "{half} are due half way");
    sleep(secs(10)).await;
    assert_eq!(due().await, KEYS);
}

#[test]
fn every_kind_of_expiry_is_spread_and_only_shortened() {
    for options in [
        Builder::new().expire_after_write(PERIOD),
        Builder::new().expire_after_access(PERIOD),
        Builder::new().expire_after(|_: &u64, _: &Row| Some(PERIOD)),
    ] {
        paused(async {
            let Rig { cache, .. } = filled(options.jitter(0.2));
            assert_spread(async || {
                cache.clean_up().await;
                assert_eq!(cache.iter().count() as u64, cache.entry_count());
                KEYS - cache.entry_count()
            })
            .await;
        });
    }
}

#[test]
fn refreshes_are_spread_and_only_brought_forward() {
    paused(async {
        let rig = filled(Builder::new().refresh_after_write(PERIOD).jitter(0.2));
        assert_spread(async || {
            rig.cache.get_all(0..KEYS).await.unwrap();
            for _ in 0..10 {
                settle().await;
            }
            rig.source.call_count() as u64
        })
        .await;
    });
}

#[test]
fn a_value_is_still_due_for_refresh_before_it_expires() {
    paused(async {
        let options = Builder::new()
            .expire_after_write(PERIOD)
            .refresh_after_write(secs(90));
        let rig = filled(options.jitter(0.5).record_stats());
        for _ in 0..100 {
            sleep(secs(2)).await;
            rig.cache.get_all(0..50).await.unwrap();
        }
        assert_eq!(rig.cache.stats().misses, 0);
    });
}

#[test]
fn a_deadline_is_drawn_once_and_again_for_the_next_value() {
    paused(async {
        let Rig { cache, .. } = filled(Builder::new().expire_after_write(PERIOD).jitter(0.5));
        let times_left =
            || Vec::from_iter((0..KEYS).map(|key| cache.policy().time_left(&key).unwrap()));
        let drawn = times_left();
        sleep(secs(1)).await;
        cache.get_all(0..KEYS).await.unwrap();
        assert!(
            times_left()
                .iter()
                .zip(&drawn)
                .all(|(now, then)| *now + secs(1) == *then)
        );

        cache.insert_all((0..KEYS).map(|key| (key, (key, 1))));
        assert_ne!(times_left(), drawn);
    });
}

#[test]
fn two_caches_draw_different_deadlines_for_the_same_keys() {
    paused(async {
        let options = Builder::new().expire_after_write(PERIOD).jitter(0.5);
        let [one, other] = [options.clone(), options].map(|options| {
            let Rig { cache, .. } = filled(options);
            Vec::from_iter((0..10).map(|key| cache.policy().time_left(&key)))
        });
        assert_ne!(one, other);
    });
}

#[test]
fn a_deadline_that_an_update_keeps_is_not_shortened_again() {
    struct FromCreation;

    impl Expiry<u64, Row> for FromCreation {
        fn expire_after_create(&self, _: &u64, _: &Row) -> Option<Duration> {
            Some(PERIOD)
        }

        fn expire_after_update(
            &self,
            _: &u64,
            _: &Row,
            left: Option<Duration>,
        ) -> Option<Duration> {
            left
        }
    }

    paused(async {
        let Rig { cache, .. } = filled(Builder::new().expire_after(FromCreation).jitter(0.5));
        let drawn = cache.policy().time_left(&1);
        cache.insert(1, (1, 1));
        assert_eq!(cache.policy().time_left(&1), drawn);
    });
}

#[test]
fn zero_changes_nothing_and_for_ever_stays_for_ever() {
    for (lifetime, jitter) in [(PERIOD, 0.0), (Duration::MAX, 1.0)] {
        paused(async {
            let Rig { cache, .. } =
                filled(Builder::new().expire_after_write(lifetime).jitter(jitter));
            assert!((0..KEYS).all(|key| cache.policy().time_left(&key) == Some(lifetime)));
        });
    }
}
