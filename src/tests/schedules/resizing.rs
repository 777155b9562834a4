//! Reads, writes, flights and passes, while segments split and merge.

use super::explore::{coin, explore, one_of, settle};
use super::rig::{Builder, MINUTE, Rig, WRITTEN};

/// Keys whose coming and going makes the segments split and merge.
const PASSING: [u8; 5] = [11, 12, 13, 14, 15];

/// A cache with tiny segments, and one key that stays in it. The key varies, since not all of them move.
struct Resizing {
    rig: Rig,
    key: u8,
}

impl Resizing {
    fn new(configure: impl FnOnce(Builder) -> Builder) -> Self {
        let (rig, key) = (Rig::new(configure), one_of(&[1, 2, 3, 4, 5, 6]));
        rig.cache.store().use_tiny_segments();
        rig.cache.insert(key, WRITTEN);
        let this = Self { rig, key };
        if coin() {
            this.resize();
        }
        this
    }

    /// Shrinks the cache if it is large, and otherwise grows it.
    fn resize(&self) {
        let cache = &self.rig.cache;
        match cache.contains_key(&PASSING[0]) {
            true => cache.invalidate_keys(PASSING),
            false => cache.insert_all(PASSING.map(|key| (key, 0))),
        }
    }
}

#[test]
fn a_read_finds_an_entry_that_is_moving() {
    explore(async || {
        let this = Resizing::new(|builder| builder);
        let (cache, key) = (&this.rig.cache, &this.key);
        race!(
            this.resize(),
            (0..4).for_each(|_| assert_eq!(cache.get_if_present(key), Some(WRITTEN))),
            (0..4).for_each(|_| assert_eq!(cache.peek(key), Some(WRITTEN))),
        );
        this.rig.finish();
    });
}

#[test]
fn a_change_reaches_an_entry_that_is_moving() {
    explore(async || {
        let this = Resizing::new(|builder| builder);
        let (cache, key) = (&this.rig.cache, this.key);
        race!(this.resize(), {
            cache.insert(key, 1);
            assert_eq!(cache.compute(key, |old| Some(old? + 1)), Some(2));
            assert_eq!(cache.remove(&key), Some(2));
        });
        assert_eq!(cache.peek(&key), None);
        this.rig.finish();
    });
}

#[test]
fn a_flight_that_moves_is_still_shared_and_stored() {
    explore(async || {
        let this = Resizing::new(|builder| builder);
        let (rig, key) = (&this.rig, this.key + 1);
        let values = race!(this.resize(), rig.read(key).await, rig.read(key).await);
        assert_eq!((values, rig.cache.peek(&key)), (((), 1, 1), Some(1)));
        this.rig.finish();
    });
}

#[test]
fn a_queued_reload_that_moves_is_still_started() {
    explore(async || {
        let this = Resizing::new(|builder| builder.refresh_after_write(MINUTE));
        let (rig, key) = (&this.rig, this.key);
        rig.advance(MINUTE);
        race!(this.resize(), rig.cache.get_if_present(&key));
        settle();
        assert_eq!(rig.cache.peek(&key), Some(1));
        this.rig.finish();
    });
}

#[test]
fn a_pass_sees_an_entry_that_is_moving_once() {
    explore(async || {
        let this = Resizing::new(|builder| builder);
        let (cache, key) = (&this.rig.cache, this.key);
        // A merge matters only just as a pass is between the two halves, so there are many passes.
        let check = |pass: &dyn Fn() -> usize| (0..4).for_each(|_| assert_eq!(pass(), 1));
        race!(
            (0..2).for_each(|_| this.resize()),
            check(&|| cache.iter().filter(|entry| entry.0 == key).count()),
            check(&|| cache.snapshot().filter(|entry| *entry.key() == key).count()),
        );
        this.rig.finish();
    });
}

#[test]
fn an_invalidation_of_many_keys_reaches_an_entry_that_is_moving() {
    explore(async || {
        let this = Resizing::new(|builder| builder.tags(|_, value| [value.to_string()]));
        let (cache, key) = (&this.rig.cache, this.key);
        race!(this.resize(), {
            match (coin(), coin()) {
                (false, false) => cache.invalidate_all(),
                (false, true) => cache.invalidate_if(|&other, _| other == key),
                (true, false) => cache.invalidate_keys_if(|&other| other == key),
                (true, true) => cache.invalidate_tag(&WRITTEN.to_string()),
            }
            assert_eq!(cache.peek(&key), None);
        });
        this.rig.finish();
    });
}
