//! Gathers options into settings, and words the errors.

use super::keys::{self, SpecKey};
use super::syntax;
use crate::config_error::ConfigError;
use crate::settings::Settings;

const MAX_SPEC_BYTES: usize = 64 * 1024;
const MAX_QUOTED_CHARS: usize = 80;

pub(super) fn parse(text: &str) -> Result<Settings, ConfigError> {
    if text.len() > MAX_SPEC_BYTES {
        return Err(ConfigError::new(format!(
            "the cache spec is {} bytes long: expected at most 64 KiB",
            text.len()
        )));
    }
    let mut parser = Parser::default();
    for item in syntax::items(text) {
        let key = parser.claim(item.text, item.key)?;
        let value = item.value.map(syntax::unquote).transpose();
        let value = value.map_err(|expected| invalid(item.text, expected))?;
        parser.set(item.text, key, value.as_deref())?;
    }
    Ok(parser.finish())
}

/// Takes options one at a time. Each comes with the `item` to quote if it is at fault.
#[derive(Default)]
pub(super) struct Parser {
    settings: Settings,
    claimed: Vec<&'static str>,
}

impl Parser {
    /// Looks up a key, which must not have come before under any spelling.
    pub(super) fn claim(
        &mut self,
        item: &str,
        written: &str,
    ) -> Result<&'static SpecKey, ConfigError> {
        let key = keys::find(written).ok_or_else(|| unknown_key(item, written))?;
        if self.claimed.contains(&key.name) {
            let expected = format!("`{}` only once, but it is repeated", key.name);
            return Err(invalid(item, &expected));
        }
        self.claimed.push(key.name);
        Ok(key)
    }

    pub(super) fn set(
        &mut self,
        item: &str,
        key: &SpecKey,
        value: Option<&str>,
    ) -> Result<(), ConfigError> {
        let settings = &mut self.settings;
        (key.set)(settings, value).map_err(|expected| invalid(item, expected))?;

        if settings.maximum_size.is_some() && settings.maximum_weight.is_some() {
            return Err(invalid(item, "`maximumSize` or `maximumWeight`, not both"));
        }
        if settings.weak_values && settings.soft_values {
            return Err(invalid(item, "`weakValues` or `softValues`, not both"));
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Settings {
        self.settings
    }
}

fn unknown_key(item: &str, written: &str) -> ConfigError {
    let advice = match keys::nearest(written) {
        Some(key) => format!("a known key; did you mean `{}`?", key.name),
        None => {
            let names: Vec<_> = keys::ALL.iter().map(|key| key.name).collect();
            format!("one of {}", names.join(", "))
        }
    };
    ConfigError::new(format!(
        "unknown key in cache option `{}`: expected {advice}",
        excerpt(item)
    ))
}

fn invalid(item: &str, expected: &str) -> ConfigError {
    ConfigError::new(format!(
        "invalid cache option `{}`: expected {expected}",
        excerpt(item)
    ))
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
