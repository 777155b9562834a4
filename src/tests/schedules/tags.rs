//! `invalidate_tag`, against loads whose tags are not known yet.

use std::future::pending;

use super::explore::{begin, explore, settle};
use super::loads::explore_invalidation_in;
use super::rig::{Builder, Rig, WRITTEN};
use crate::util::sync::interleave;

/// A value's one tag is its key.
fn tagged(builder: Builder) -> Builder {
    builder.tags(|key, _| [key.to_string()])
}

#[test]
fn no_get_after_invalidate_tag_sees_an_older_load() {
    explore_invalidation_in(tagged, |cache, _| cache.invalidate_tag("1"));
}

#[test]
fn a_load_that_ends_during_the_invalidation_is_not_kept() {
    explore(async || {
        let rig = Rig::new(tagged);
        rig.source.hold();
        let read = begin(rig.read(1));
        race!(
            {
                rig.source.release();
                assert_eq!(read.await, 1);
            },
            {
                rig.cache.invalidate_tag("1");
                assert_eq!(rig.cache.peek(&1), None);
            },
        );
        assert_eq!(rig.cache.peek(&1), None);
        rig.finish();
    });
}

#[test]
fn a_load_of_a_value_without_the_tag_is_shared_and_stored() {
    explore(async || {
        let rig = Rig::new(tagged);
        race!(rig.read(1).await, {
            rig.cache.invalidate_tag("2");
            rig.read(1).await
        });
        assert_eq!((rig.cache.peek(&1), rig.call_count()), (Some(1), 1));
        rig.finish();
    });
}

#[test]
fn a_load_that_changes_hands_is_judged_from_when_it_began_again() {
    explore(async || {
        let rig = Rig::new(tagged);
        let runner = begin(rig.cache.get_or_init(&1, pending()));
        race!(drop(runner), rig.read(1).await, {
            interleave();
            let outdated = rig.newest_version();
            rig.cache.invalidate_tag("1");
            assert!(rig.read(1).await > outdated);
        });
        rig.finish();
    });
}

#[test]
fn an_extra_key_of_an_older_batch_is_not_kept() {
    explore(async || {
        let rig = Rig::bulk(tagged);
        rig.source.records().extra_key = Some(2);
        let (_, outdated) = race!(rig.cache.get_all([1]).await.unwrap(), {
            interleave();
            let outdated = rig.newest_version();
            rig.cache.invalidate_tag("2");
            outdated
        });
        settle();
        assert!(rig.cache.peek(&2).is_none_or(|value| value > outdated));
        assert_eq!(rig.cache.peek(&1), Some(1));
        rig.finish();
    });
}

#[test]
fn a_value_is_gone_when_the_invalidation_returns_even_if_it_is_being_replaced() {
    explore(async || {
        let rig = Rig::new(|builder| builder.tags(|_, value| [value.to_string()]));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        race!(cache.insert(1, WRITTEN + 1), {
            cache.invalidate_tag(&WRITTEN.to_string());
            assert_ne!(cache.peek(&1), Some(WRITTEN));
        });
        assert_eq!(cache.peek(&1), Some(WRITTEN + 1));
        rig.finish();
    });
}
