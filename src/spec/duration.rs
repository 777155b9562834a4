//! Durations, written as `1h30m` or as ISO-8601's `PT1H30M`.
//!
//! Sums are signed nanoseconds, since ISO-8601 allows `PT1H-30M`. They cannot overflow: each unit
//! appears at most once, with an amount that fits in 64 bits.

use std::time::Duration;

use super::number::{split_digits, split_sign};
use super::syntax::is_blank;
use crate::config_error::Expected;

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

pub(super) fn parse(text: &str) -> Result<Duration, Expected> {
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
pub(super) fn format(duration: Duration) -> String {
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
    i64::try_from(amount)
        .map(i128::from)
        .map_err(|_| "a smaller number: this one overflows")
}
