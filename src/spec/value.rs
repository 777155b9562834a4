//! How each type of setting is read from text and written back.

use std::time::Duration;

use super::syntax::trim;
use super::{duration, number};
use crate::config_error::Expected;

/// Keeps every spec's normal form far below the size that the parser refuses.
const MAX_NAME_BYTES: usize = 1024;

/// A setting on its way out, as text or to a serializer.
pub(super) enum SpecValue {
    On,
    Count(u64),
    Fraction(f64),
    Text(String),
}

/// The type of a field of `Settings`.
pub(super) trait Setting: Sized {
    /// Reads what follows the `=`. `None` is a key that stands alone.
    fn parse(text: Option<&str>) -> Result<Self, Expected>;

    /// `None` if the option was not given.
    fn to_value(&self) -> Option<SpecValue>;
}

impl Setting for bool {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        let Some(text) = text else { return Ok(true) };
        trim(text)
            .to_ascii_lowercase()
            .parse()
            .map_err(|_| "the key alone, or `true` or `false`")
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.then_some(SpecValue::On)
    }
}

impl Setting for Option<u64> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        number::parse_count(trimmed(text)).map(Some)
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.map(SpecValue::Count)
    }
}

impl Setting for Option<usize> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        number::parse_count(trimmed(text)).map(Some)
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.map(|count| SpecValue::Count(count as u64))
    }
}

impl Setting for Option<f64> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        match trimmed(text).parse::<f64>() {
            // `abs` drops the sign of `-0`.
            Ok(fraction) if (0.0..=1.0).contains(&fraction) => Ok(Some(fraction.abs())),
            _ => Err("a fraction from 0 to 1, such as `0.1`"),
        }
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.map(SpecValue::Fraction)
    }
}

impl Setting for Option<Duration> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        duration::parse(trimmed(text)).map(Some)
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.map(duration::format).map(SpecValue::Text)
    }
}

impl Setting for Option<(Duration, Duration)> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        let (first, longest) = trimmed(text)
            .split_once("..")
            .ok_or("the first and the longest wait, such as `1s..5m`")?;
        Ok(Some((
            duration::parse(trim(first))?,
            duration::parse(trim(longest))?,
        )))
    }

    fn to_value(&self) -> Option<SpecValue> {
        let (first, longest) = (*self)?;
        let (first, longest) = (duration::format(first), duration::format(longest));
        Some(SpecValue::Text(format!("{first}..{longest}")))
    }
}

impl Setting for Option<String> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        match text {
            None | Some("") => Err("a name, such as `users`"),
            Some(name) if name.len() > MAX_NAME_BYTES => Err("a name of at most 1024 bytes"),
            Some(name) => Ok(Some(name.to_owned())),
        }
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.clone().map(SpecValue::Text)
    }
}

/// A missing value reads as an empty one, so that its error too says what form was expected.
fn trimmed(text: Option<&str>) -> &str {
    trim(text.unwrap_or_default())
}
