//! Configuration as text.
//!
//! `syntax` cuts the text into items, `keys` says which setting each one names, `value` reads what
//! follows the `=`, and `parser` puts them together. A serde table goes through the same parser.

mod duration;
mod keys;
mod number;
mod parser;
#[cfg(feature = "serde")]
mod serialization;
mod syntax;
mod value;

use std::fmt;
use std::str::FromStr;

use crate::config_error::ConfigError;
use crate::settings::Settings;
use value::SpecValue;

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

    /// The options that are set, under their usual keys.
    fn options(&self) -> impl Iterator<Item = (&'static str, SpecValue)> {
        keys::ALL
            .iter()
            .filter_map(|key| Some((key.name, (key.get)(&self.settings)?)))
    }
}

impl FromStr for CacheSpec {
    type Err = ConfigError;

    /// Parses a spec.
    ///
    /// # Errors
    ///
    /// If a key is unknown or repeated, a value is missing or malformed, two options exclude each
    /// other, or the text is over 64 KiB. The message quotes the item and says what was expected.
    fn from_str(text: &str) -> Result<Self, ConfigError> {
        parser::parse(text).map(|settings| Self { settings })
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
