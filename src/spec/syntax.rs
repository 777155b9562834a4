//! Cuts a spec into `key` and `key=value` items, and quotes values that would not survive that.

use std::borrow::Cow;

/// What a piece of a spec should have been, worded to follow "expected".
pub(super) type Expected = &'static str;

const SEPARATORS: [char; 3] = [',', '\n', '\r'];
const BYTE_ORDER_MARK: char = '\u{feff}';

/// One option as it was written.
pub(super) struct Item<'a> {
    /// The whole item, for error messages.
    pub text: &'a str,
    pub key: &'a str,
    /// What follows the `=`, if there is one, still in its quotes.
    pub value: Option<&'a str>,
}

/// The items of a spec, without the empty ones.
pub(super) fn items(mut rest: &str) -> impl Iterator<Item = Item<'_>> {
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|c| c == ',' || is_blank(c));
        if rest.is_empty() {
            return None;
        }
        let key_len = rest.find(|c| c == '=' || SEPARATORS.contains(&c));
        let (key, after_key) = rest.split_at(key_len.unwrap_or(rest.len()));
        let (value, after_item) = match after_key.trim_start_matches(is_blank).strip_prefix('=') {
            Some(after_equals) => {
                let (value, after_value) = split_value(after_equals);
                (Some(trim(value)), after_value)
            }
            None => (None, after_key),
        };
        let text = trim(&rest[..rest.len() - after_item.len()]);
        rest = after_item;
        let key = trim(key);
        Some(Item { text, key, value })
    })
}

/// Splits the text after an `=` into the value and what follows it.
fn split_value(text: &str) -> (&str, &str) {
    let start = text.trim_start_matches(is_blank);
    let skipped = &text[..text.len() - start.len()];
    let (value, rest) = start.split_at(value_len(start));

    // Guava lets a value stand on the next line. Its values all have a digit, which tells them
    // from the option that follows a forgotten value.
    let could_be_wrapped = value.contains(|c: char| c.is_ascii_digit()) && !value.contains('=');
    if skipped.contains(SEPARATORS) && !could_be_wrapped {
        return ("", text);
    }
    (value, rest)
}

fn value_len(text: &str) -> usize {
    let quoted_len = match text.strip_prefix('"') {
        Some(inside) => text.len() - read_quoted(inside).map_or(0, |(_, rest)| rest.len()),
        None => 0,
    };
    text[quoted_len..]
        .match_indices(SEPARATORS)
        .map(|(offset, _)| quoted_len + offset)
        .find(|&index| !is_comma_in_number(text, index))
        .unwrap_or(text.len())
}

/// No key starts with a digit, so `10,000` is one bad number and can be reported as such.
fn is_comma_in_number(text: &str, index: usize) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let (before, after) = text.split_at(index);
    let next = after.strip_prefix(',').unwrap_or_default();
    before.ends_with(is_digit) && next.starts_with(is_digit)
}

/// Reads up to the closing quote. Returns the unescaped contents and what follows the quote.
fn read_quoted(text: &str) -> Option<(String, &str)> {
    let mut contents = String::new();
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            '"' => return Some((contents, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\']) => contents.push(chars.next()?),
            other => contents.push(other),
        }
    }
}

/// The text that an item's value stands for.
pub(super) fn unquote(value: &str) -> Result<Cow<'_, str>, Expected> {
    match value.strip_prefix('"').map(read_quoted) {
        Some(Some((contents, ""))) => Ok(contents.into()),
        Some(_) => Err("the value to end with a closing quote"),
        // A trailing comment would otherwise pass for part of a name.
        None if value.contains(['#', ';']) => Err("no `#` or `;` outside double quotes"),
        None if value.contains('=') => Err("one `=`, and a comma or a line end between options"),
        None => Ok(value.into()),
    }
}

/// The inverse of [`unquote`].
pub(super) fn quote_if_needed(text: &str) -> Cow<'_, str> {
    if text.contains(|c| matches!(c, ',' | '=' | '"' | '#' | ';') || is_blank(c)) {
        format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"")).into()
    } else {
        text.into()
    }
}

/// Whether `c` is ignored around keys and values. Java's `trim` takes control characters too.
pub(super) fn is_blank(c: char) -> bool {
    c.is_whitespace() || c.is_ascii_control() || c == BYTE_ORDER_MARK
}

pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}
