//! The error for options that make no sense, alone or together.

use std::fmt;

/// A cache's configuration is invalid.
///
/// The message names the options at fault and says what was expected. It is written for the person
/// who has to fix the configuration, and its wording may change between releases.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    message: String,
}

impl ConfigError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        let message = message.into();
        Self { message }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}
