//! `estimated_hit_rate`. `benches/hit_ratio` measures its error on long traces.

use larder::{AsyncCache, ManualClock};

use crate::support::*;
use crate::{Builder, spec};

/// Reads skewed keys, one each millisecond, and returns the true hit rate.
fn replay(builder: Builder) -> (AsyncCache<u32, u32>, f64) {
    let (clock, mut dice) = (ManualClock::new(), fastrand::Rng::with_seed(1));
    let cache = builder
        .clock(clock.clone())
        .record_stats()
        .build_manual()
        .unwrap();
    for _ in 0..60_000 {
        cache.blocking_get_or_init(&(20_000_f64.powf(dice.f64()) as u32), || 0);
        clock.advance(millis(1));
    }
    let rate = cache.stats().hit_rate();
    (cache, rate)
}

#[test]
fn it_is_near_the_rate_of_a_real_cache_by_count_by_weight_and_with_expiry() {
    let kinds: [(fn() -> Builder, u64); 3] = [
        (Builder::new, 4000),
        (
            || Builder::new().weigher(|&key, _| 1 + u64::from(key) % 19),
            8000,
        ),
        (|| spec("expireAfterWrite=2s"), 800),
    ];
    for (kind, bound) in kinds {
        let (cache, _) = replay(kind().max_capacity(bound).record_hit_rate_curve());
        for other in [bound / 4, bound * 3] {
            let (estimate, (_, real)) = (
                cache.policy().estimated_hit_rate(other).unwrap(),
                replay(kind().max_capacity(other)),
            );
            assert!(
                (estimate - real).abs() < 0.03,
                "{estimate} for {real} at {other}"
            );
        }
    }
}

#[test]
fn there_is_none_without_the_option_outside_the_range_or_before_enough_traffic() {
    assert!(spec("recordHitRateCurve").build_manual().is_err());
    assert_eq!(
        replay(spec("maximumSize=100"))
            .0
            .policy()
            .estimated_hit_rate(100),
        None
    );

    let cache = spec("maximumSize=100,recordHitRateCurve")
        .build_manual()
        .unwrap();
    let estimates =
        || [0, 24, 25, 400, 401].map(|it| cache.policy().estimated_hit_rate(it).is_some());
    assert_eq!(estimates(), [false; 5]);
    (0..5000).for_each(|key| _ = cache.blocking_get_or_init(&(key % 50), || 0));
    assert_eq!(
        (estimates(), cache.stats().requests()),
        ([false, false, true, true, false], 0)
    );
    cache.policy().set_maximum(99);
    assert_eq!(estimates(), [false; 5]);
}
