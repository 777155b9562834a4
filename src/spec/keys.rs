//! The keys of a spec, and the setting behind each.

use super::syntax::is_blank;
use super::value::{Setting, SpecValue};
use crate::config_error::Expected;
use crate::settings::Settings;

pub(super) struct SpecKey {
    pub name: &'static str,
    pub get: fn(&Settings) -> Option<SpecValue>,
    pub set: fn(&mut Settings, Option<&str>) -> Result<(), Expected>,
}

/// Ties keys to fields. A field's type decides how its value is read and written.
macro_rules! keys {
    ($($name:literal => $field:ident,)*) => {{
        // Stops compiling when a setting has no key.
        let _ = |Settings { $($field: _),* }: &Settings| ();
        &[$(SpecKey {
            name: $name,
            get: |settings| settings.$field.to_value(),
            set: |settings, text| Setting::parse(text).map(|value| settings.$field = value),
        }),*]
    }};
}

/// Every key, in the order that a spec is written.
pub(super) const ALL: &[SpecKey] = keys! {
    "name" => name,
    "initialCapacity" => initial_capacity,
    "concurrencyLevel" => concurrency_level,
    "maximumSize" => maximum_size,
    "maximumWeight" => maximum_weight,
    "expireAfterWrite" => expire_after_write,
    "expireAfterAccess" => expire_after_access,
    "refreshAfterWrite" => refresh_after_write,
    "refreshBackoff" => refresh_backoff,
    "jitter" => jitter,
    "staleIfError" => stale_if_error,
    "staleIfSlow" => stale_if_slow,
    "failureBackoff" => failure_backoff,
    "cacheNotFoundFor" => cache_not_found_for,
    "loadTimeout" => load_timeout,
    "maxConcurrentLoads" => max_concurrent_loads,
    "maxQueuedLoads" => max_queued_loads,
    "maxBatchSize" => max_batch_size,
    "batchWindow" => batch_window,
    "listenerConcurrency" => listener_concurrency,
    "weakKeys" => weak_keys,
    "weakValues" => weak_values,
    "softValues" => soft_values,
    "recordStats" => record_stats,
    "invalidateOnWriteError" => invalidate_on_write_error,
};

/// The key that `written` names, in any letter case and with any word separators.
pub(super) fn find(written: &str) -> Option<&'static SpecKey> {
    let folded = fold(written);
    let name = match folded.as_str() {
        "refreshinterval" => "refreshAfterWrite", // Guava's older name
        other => other,
    };
    ALL.iter().find(|key| key.name.eq_ignore_ascii_case(name))
}

/// The key that `written` is most likely a slip for, if any is close.
pub(super) fn nearest(written: &str) -> Option<&'static SpecKey> {
    let written = fold(written);
    // moka's names. By spelling, `maxCapacity` would suggest a key that sets no bound.
    match written.as_str() {
        "maxcapacity" | "maximumcapacity" | "capacity" => return find("maximumSize"),
        "timetolive" => return find("expireAfterWrite"),
        "timetoidle" => return find("expireAfterAccess"),
        _ => {}
    }
    ALL.iter()
        // The distance takes quadratic time, so text that is far too long is not measured.
        .filter(|key| written.len() <= 2 * key.name.len())
        .map(|key| (key, edit_distance(&written, &fold(key.name))))
        .filter(|(key, distance)| *distance <= key.name.len() * 2 / 5)
        .min_by_key(|(_, distance)| *distance)
        .map(|(key, _)| key)
}

fn fold(key: &str) -> String {
    key.chars()
        .filter(|&c| !matches!(c, '_' | '-') && !is_blank(c))
        .map(|c| c.to_ascii_lowercase())
        .collect()
}

/// How many bytes must be inserted, removed or replaced to turn `from` into `to`.
fn edit_distance(from: &str, to: &str) -> usize {
    let mut previous: Vec<usize> = (0..=to.len()).collect();
    for from_byte in from.bytes() {
        let mut row = vec![previous[0] + 1];
        for (column, to_byte) in to.bytes().enumerate() {
            let replace = previous[column] + usize::from(from_byte != to_byte);
            let insert_or_remove = row[column].min(previous[column + 1]) + 1;
            row.push(replace.min(insert_or_remove));
        }
        previous = row;
    }
    previous[to.len()]
}
