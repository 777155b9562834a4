//! Whole numbers, with a sign and underscores as Java and Rust write them.

use crate::config_error::Expected;

/// Reads a size or a limit.
pub(super) fn parse_count<T: TryFrom<u128>>(text: &str) -> Result<T, Expected> {
    let (sign, unsigned) = split_sign(text);
    let Some((count, "")) = split_digits(unsigned) else {
        return Err("a whole number, such as `10000` or `10_000`");
    };
    if sign < 0 && count != 0 {
        return Err("a number that is not negative");
    }
    T::try_from(count).map_err(|_| "a smaller number: this one overflows")
}

/// Splits off a leading `+` or `-`, as 1 or -1.
pub(super) fn split_sign(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Splits off leading digits, which may have underscores between them. The number saturates.
pub(super) fn split_digits(text: &str) -> Option<(u128, &str)> {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '_');
    let digits = &text[..text.len() - rest.len()];
    if digits.is_empty() || digits.starts_with('_') || digits.ends_with('_') {
        return None;
    }
    let number = digits
        .chars()
        .filter_map(|c| c.to_digit(10))
        .fold(0_u128, |number, digit| {
            number.saturating_mul(10).saturating_add(digit.into())
        });
    Some((number, rest))
}
