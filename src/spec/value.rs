//! How each type of setting is read from text and written back.

use std::time::Duration;

use super::syntax::{Expected, is_blank, trim};
use crate::settings::EvictionPolicy;

/// Keeps every spec's normal form far below the size that the parser refuses.
const MAX_NAME_BYTES: usize = 1024;

const SMALLER: Expected = "a smaller number: this one overflows";

/// A setting on its way out, as text or to a serializer.
#[derive(PartialEq)]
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
        let flag = trim(text).to_ascii_lowercase().parse();
        flag.map_err(|_| "the key alone, or `true` or `false`")
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.then_some(SpecValue::On)
    }
}

impl Setting for Option<u64> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        parse_count(trimmed(text)).map(Some)
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.map(SpecValue::Count)
    }
}

impl Setting for Option<usize> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        parse_count(trimmed(text)).map(Some)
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
        parse_duration(trimmed(text)).map(Some)
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.map(format_duration).map(SpecValue::Text)
    }
}

impl Setting for Option<(Duration, Duration)> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        let waits = trimmed(text).split_once("..");
        let (first, longest) = waits.ok_or("the first and the longest wait, such as `1s..5m`")?;
        let (first, longest) = (trim(first), trim(longest));
        Ok(Some((parse_duration(first)?, parse_duration(longest)?)))
    }

    fn to_value(&self) -> Option<SpecValue> {
        let (first, longest) = (*self)?;
        let (first, longest) = (format_duration(first), format_duration(longest));
        Some(SpecValue::Text(format!("{first}..{longest}")))
    }
}

impl Setting for Option<EvictionPolicy> {
    fn parse(text: Option<&str>) -> Result<Self, Expected> {
        match &*trimmed(text).to_ascii_lowercase() {
            "adaptive" => Ok(Some(EvictionPolicy::Adaptive)),
            "lru" => Ok(Some(EvictionPolicy::Lru)),
            _ => Err("`adaptive` or `lru`"),
        }
    }

    fn to_value(&self) -> Option<SpecValue> {
        self.map(|policy| SpecValue::Text(format!("{policy:?}").to_ascii_lowercase()))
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

/// Reads a size or a limit, with a sign and underscores as Java and Rust write them.
fn parse_count<T: TryFrom<u128>>(text: &str) -> Result<T, Expected> {
    let (sign, unsigned) = split_sign(text);
    let Some((count, "")) = split_digits(unsigned) else {
        return Err("a whole number, such as `10000` or `10_000`");
    };
    if sign < 0 && count != 0 {
        return Err("a number that is not negative");
    }
    T::try_from(count).map_err(|_| SMALLER)
}

/// Splits off a leading `+` or `-`, as 1 or -1.
fn split_sign(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Splits off leading digits, which may have underscores between them. The number saturates.
fn split_digits(text: &str) -> Option<(u128, &str)> {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '_');
    let digits = &text[..text.len() - rest.len()];
    if digits.is_empty() || digits.starts_with('_') || digits.ends_with('_') {
        return None;
    }
    // Nothing but digits is left, so parsing fails only by overflow.
    let number = digits.replace('_', "").parse().unwrap_or(u128::MAX);
    Some((number, rest))
}

const SECOND: i128 = 1_000_000_000;
const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;
const DAY: i128 = 24 * HOUR;

/// Each unit's symbol and length, largest first.
const UNITS: [(&str, i128); 7] = [
    ("d", DAY),
    ("h", HOUR),
    ("m", MINUTE),
    ("s", SECOND),
    ("ms", 1_000_000),
    ("us", 1_000),
    ("ns", 1),
];

const SHORT_FORM: Expected = "a duration in whole numbers, such as `30s`, `500ms` or `1h30m`";
const ISO_FORM: Expected =
    "an ISO-8601 duration in days, hours, minutes and seconds, such as `PT1M30S` or `P1DT12H`";
const A_UNIT: Expected = "a whole number and then a unit (d, h, m, s, ms, us or ns), as in `30s`";

/// Reads `1h30m`, or ISO-8601's `PT1H30M`.
///
/// Sums are signed nanoseconds, since ISO-8601 allows `PT1H-30M`. They cannot overflow: each unit
/// appears at most once, with an amount that fits in 64 bits.
fn parse_duration(text: &str) -> Result<Duration, Expected> {
    let text = text.to_ascii_lowercase();
    let (sign, unsigned) = split_sign(&text);
    let nanos = match unsigned.strip_prefix('p') {
        Some(parts) => sign * parse_iso(parts)?,
        None => sign * parse_short(unsigned)?,
    };
    if nanos < 0 {
        return Err("a duration that is not negative");
    }
    // Guava and Caffeine saturate too, so `Long.MAX_VALUE` days is a way to say "never".
    Ok(match u64::try_from(nanos / SECOND) {
        Ok(seconds) => Duration::new(seconds, (nanos % SECOND) as u32),
        Err(_) => Duration::MAX,
    })
}

/// Writes the short form, exactly.
fn format_duration(duration: Duration) -> String {
    if duration.is_zero() {
        return "0s".to_owned();
    }
    let mut nanos = duration.as_nanos().cast_signed();
    let mut text = String::new();
    for (symbol, length) in UNITS {
        if nanos >= length {
            text += &format!("{}{symbol}", nanos / length);
            nanos %= length;
        }
    }
    text
}

fn parse_short(mut text: &str) -> Result<i128, Expected> {
    let mut total = 0;
    let mut previous_length = i128::MAX;
    loop {
        let (amount, rest) = split_digits(text).ok_or(SHORT_FORM)?;
        let (length, rest) = split_unit(rest.trim_start_matches(is_blank)).ok_or(A_UNIT)?;
        if length >= previous_length {
            return Err("each unit once, largest first, as in `1h30m`");
        }
        previous_length = length;
        total += bounded(amount)? * length;
        text = rest.trim_start_matches(is_blank);
        if text.is_empty() {
            return Ok(total);
        }
    }
}

fn split_unit(text: &str) -> Option<(i128, &str)> {
    let rest = text.trim_start_matches(char::is_alphabetic);
    let written = &text[..text.len() - rest.len()];
    let (_, length) = UNITS.iter().find(|(symbol, _)| *symbol == written)?;
    Some((*length, rest))
}

/// Reads what follows the `P`, by the rules of Java's `Duration.parse`.
fn parse_iso(text: &str) -> Result<i128, Expected> {
    match text.split_once('t') {
        None if text.is_empty() => Err(ISO_FORM),
        Some((_, "")) => Err(ISO_FORM),
        None => sum_iso_parts(text, &[('d', DAY)]),
        Some((date, time)) => Ok(sum_iso_parts(date, &[('d', DAY)])?
            + sum_iso_parts(time, &[('h', HOUR), ('m', MINUTE), ('s', SECOND)])?),
    }
}

fn sum_iso_parts(mut text: &str, units: &[(char, i128)]) -> Result<i128, Expected> {
    let mut total = 0;
    for &(symbol, length) in units {
        let Some((part, rest)) = text.split_once(symbol) else {
            continue;
        };
        let (sign, unsigned) = split_sign(part);
        let (amount, fraction) = split_digits(unsigned).ok_or(ISO_FORM)?;
        let fraction = match fraction.strip_prefix(['.', ',']) {
            Some(digits) if length == SECOND => fraction_in_nanos(digits).ok_or(ISO_FORM)?,
            None if fraction.is_empty() => 0,
            _ => return Err(ISO_FORM),
        };
        total += sign * (bounded(amount)? * length + fraction);
        text = rest;
    }
    text.is_empty().then_some(total).ok_or(ISO_FORM)
}

fn fraction_in_nanos(digits: &str) -> Option<i128> {
    if digits.len() > 9 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    format!("{digits:0<9}").parse().ok()
}

fn bounded(amount: u128) -> Result<i128, Expected> {
    i64::try_from(amount).map(i128::from).map_err(|_| SMALLER)
}
