//! Configuration as text.
//!
//! `syntax` cuts the text into items, [`KEYS`] says which setting each one names, `value` reads what
//! follows the `=`, and [`Parser`] puts them together. A serde table goes through the same parser.

#[cfg(feature = "serde")]
mod serialization;
mod syntax;
mod value;

use std::fmt;
use std::str::FromStr;

use self::syntax::{Expected, is_blank};
use self::value::{Setting, SpecValue};
use crate::config_error::ConfigError;
use crate::settings::Settings;

const MAX_SPEC_BYTES: usize = 64 * 1024;
const MAX_QUOTED_CHARS: usize = 80;

/// A cache's options, parsed from text such as `maximumSize=10000, expireAfterWrite=10m`.
///
/// The syntax is that of Guava's `CacheBuilderSpec` and Caffeine's `CaffeineSpec`, with a key for
/// each of this crate's own plain-valued options. The default spec sets nothing.
///
/// ```
/// use larder::CacheSpec;
///
/// let spec: CacheSpec = "maximum_size = 10_000, expire_after_write = PT90S".parse()?;
/// assert_eq!(spec.to_string(), "maximumSize=10000,expireAfterWrite=1m30s");
/// # Ok::<(), larder::ConfigError>(())
/// ```
///
#[doc = include_str!("../../docs/spec.md")]
#[derive(Clone, Default, PartialEq)]
pub struct CacheSpec {
    settings: Settings,
}

impl CacheSpec {
    pub(crate) fn from_settings(settings: Settings) -> Self {
        Self { settings }
    }

    pub(crate) fn into_settings(self) -> Settings {
        self.settings
    }

    /// What a live cache's `settings` become under this spec.
    pub(crate) fn applied_to(&self, mut settings: Settings) -> Result<Settings, ConfigError> {
        let refuse = |key: &str, fault: &str| {
            Err(ConfigError::new(format!("cannot apply `{key}`: {fault}")))
        };
        let present = settings.clone().with_defaults();
        for key in KEYS {
            match ((key.get)(&self.settings), (key.get)(&present)) {
                (None, _) => {}
                (new, old) if new == old => {}
                _ if !TUNABLE.contains(&key.name) => {
                    return refuse(key.name, "it cannot change once the cache is built");
                }
                (_, None) => return refuse(key.name, "the cache was built without it"),
                _ => (key.copy)(&self.settings, &mut settings),
            }
        }
        let patience_and_timeout = settings.stale_if_slow.zip(settings.load_timeout);
        if settings.refresh_after_write.is_some_and(|it| it.is_zero()) {
            refuse("refreshAfterWrite", "it must be longer than zero")
        } else if settings.max_concurrent_loads == Some(0) {
            refuse("maxConcurrentLoads", "it must be at least 1")
        } else if patience_and_timeout.is_some_and(|(patience, timeout)| patience >= timeout) {
            refuse("loadTimeout", "it must be longer than `staleIfSlow`")
        } else {
            Ok(settings)
        }
    }

    /// The options that are set, under their usual keys.
    fn options(&self) -> impl Iterator<Item = (&'static str, SpecValue)> {
        let option = |key: &SpecKey| Some((key.name, (key.get)(&self.settings)?));
        KEYS.iter().filter_map(option)
    }
}

/// The keys that a live cache can change.
const TUNABLE: [&str; 8] = [
    "maximumSize",
    "maximumWeight",
    "expireAfterWrite",
    "expireAfterAccess",
    "refreshAfterWrite",
    "loadTimeout",
    "maxConcurrentLoads",
    "maxQueuedLoads",
];

impl FromStr for CacheSpec {
    type Err = ConfigError;

    /// Parses a spec.
    ///
    /// # Errors
    ///
    /// If a key is unknown or repeated, a value is missing or malformed, two options exclude each
    /// other, or the text is over 64 KiB. The message quotes the item and says what was expected.
    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let length = text.len();
        if length > MAX_SPEC_BYTES {
            let fault = format!("the cache spec is {length} bytes long: expected at most 64 KiB");
            return Err(ConfigError::new(fault));
        }
        let mut parser = Parser::default();
        for item in syntax::items(text) {
            let key = parser.claim(item.text, item.key)?;
            let value = item.value.map(syntax::unquote).transpose();
            let value = value.map_err(|expected| invalid(item.text, expected))?;
            parser.set(item.text, key, value.as_deref())?;
        }
        Ok(parser.spec)
    }
}

/// Writes one normal form, which parses back to an equal spec.
impl fmt::Display for CacheSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items = self.options().map(|(key, value)| match value {
            SpecValue::On => key.to_owned(),
            SpecValue::Count(count) => format!("{key}={count}"),
            SpecValue::Fraction(fraction) => format!("{key}={fraction}"),
            SpecValue::Text(text) => format!("{key}={}", syntax::quote_if_needed(&text)),
        });
        f.pad(&items.collect::<Vec<_>>().join(","))
    }
}

impl fmt::Debug for CacheSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CacheSpec").field(&self.to_string()).finish()
    }
}

struct SpecKey {
    name: &'static str,
    get: fn(&Settings) -> Option<SpecValue>,
    set: fn(&mut Settings, Option<&str>) -> Result<(), Expected>,
    copy: fn(&Settings, &mut Settings),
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
            copy: |from, to| to.$field.clone_from(&from.$field),
        }),*]
    }};
}

/// Every key, in the order that a spec is written.
const KEYS: &[SpecKey] = keys! {
    "name" => name,
    "initialCapacity" => initial_capacity,
    "concurrencyLevel" => concurrency_level,
    "maximumSize" => maximum_size,
    "maximumWeight" => maximum_weight,
    "evictionPolicy" => eviction_policy,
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
    "recordHitRateCurve" => record_hit_rate_curve,
    "invalidateOnWriteError" => invalidate_on_write_error,
};

/// Takes options one at a time. Each comes with the `item` to quote if it is at fault.
#[derive(Default)]
struct Parser {
    spec: CacheSpec,
    claimed: Vec<&'static str>,
}

impl Parser {
    /// Looks up a key, which must not have come before under any spelling.
    fn claim(&mut self, item: &str, written: &str) -> Result<&'static SpecKey, ConfigError> {
        let key = find_key(written).ok_or_else(|| unknown_key(item, written))?;
        if self.claimed.contains(&key.name) {
            let expected = format!("`{}` only once, but it is repeated", key.name);
            return Err(invalid(item, &expected));
        }
        self.claimed.push(key.name);
        Ok(key)
    }

    fn set(&mut self, item: &str, key: &SpecKey, value: Option<&str>) -> Result<(), ConfigError> {
        let settings = &mut self.spec.settings;
        (key.set)(settings, value).map_err(|expected| invalid(item, expected))?;

        if settings.maximum_size.is_some() && settings.maximum_weight.is_some() {
            return Err(invalid(item, "`maximumSize` or `maximumWeight`, not both"));
        }
        if settings.weak_values && settings.soft_values {
            return Err(invalid(item, "`weakValues` or `softValues`, not both"));
        }
        Ok(())
    }
}

fn unknown_key(item: &str, written: &str) -> ConfigError {
    let advice = match nearest_key(written) {
        Some(key) => format!("a known key; did you mean `{}`?", key.name),
        None => {
            let names: Vec<_> = KEYS.iter().map(|key| key.name).collect();
            format!("one of {}", names.join(", "))
        }
    };
    let item = excerpt(item);
    let fault = format!("unknown key in cache option `{item}`: expected {advice}");
    ConfigError::new(fault)
}

fn invalid(item: &str, expected: &str) -> ConfigError {
    let item = excerpt(item);
    let fault = format!("invalid cache option `{item}`: expected {expected}");
    ConfigError::new(fault)
}

/// The start of `item`, with invisible characters spelled out, so that it suits one line of a log.
fn excerpt(item: &str) -> String {
    let mut chars = item.chars();
    let mut excerpt = String::new();
    for c in chars.by_ref().take(MAX_QUOTED_CHARS) {
        match c {
            '"' | '\'' | '\\' => excerpt.push(c),
            _ => excerpt.extend(c.escape_debug()),
        }
    }
    if chars.next().is_some() {
        excerpt.push_str("...");
    }
    excerpt
}

/// The key that `written` names, in any letter case and with any word separators.
fn find_key(written: &str) -> Option<&'static SpecKey> {
    let folded = fold(written);
    let name = match folded.as_str() {
        "refreshinterval" => "refreshAfterWrite", // Guava's older name
        other => other,
    };
    KEYS.iter().find(|key| key.name.eq_ignore_ascii_case(name))
}

/// The key that `written` is most likely a slip for, if any is close.
fn nearest_key(written: &str) -> Option<&'static SpecKey> {
    let written = fold(written);
    // moka's names. By spelling, `maxCapacity` would suggest a key that sets no bound.
    match written.as_str() {
        "maxcapacity" | "maximumcapacity" | "capacity" => return find_key("maximumSize"),
        "timetolive" => return find_key("expireAfterWrite"),
        "timetoidle" => return find_key("expireAfterAccess"),
        _ => {}
    }
    KEYS.iter()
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
