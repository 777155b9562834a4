//! Why a call to Redis failed.

use std::fmt;
use std::sync::Arc;

use redis::{RedisError, Value};

pub(crate) const NOT_STANDALONE: &str =
    "Redis Cluster is not supported by `RedisTier::new`: use `RedisTier::cluster`";

/// The codes with which a server refuses every call, and not just the one that got them.
const OUTAGE_CODES: [&str; 9] = [
    "BUSY",
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "MISCONF",
    "NOAUTH",
    "NOREPLICAS",
    "READONLY",
    "WRONGPASS",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultKind {
    /// The server cannot be reached, or cannot serve anybody.
    Outage,
    /// The server is a replica.
    Demoted,
    /// The call was not sent, because its server is known to be down.
    Skipped,
    /// The server refused this call, and may well take others.
    Refused,
}

/// A failure, in words that are safe to log: they have no key, value or password in them.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub kind: FaultKind,
    text: Arc<str>,
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, text: impl Into<Arc<str>>) -> Self {
        let text = text.into();
        Self { kind, text }
    }

    pub(crate) fn outage(text: impl Into<Arc<str>>) -> Self {
        Self::new(FaultKind::Outage, text)
    }

    pub(super) fn unexpected_reply() -> Self {
        let text = "Redis gave a reply of an unexpected shape";
        Self::new(FaultKind::Refused, text)
    }

    /// The fault that a reply shows, if it is one that concerns the whole server and not one call.
    pub(super) fn of_server(reply: &Value, is_cluster: bool) -> Option<Self> {
        let Value::ServerError(error) = reply else {
            return None;
        };
        let is_of_cluster = matches!(error.code(), "ASK" | "CLUSTERDOWN" | "CROSSSLOT" | "MOVED");
        if is_of_cluster && !is_cluster {
            return Some(Self::outage(NOT_STANDALONE));
        }
        let fault = Self::from(RedisError::from(error.clone()));
        (fault.kind != FaultKind::Refused).then_some(fault)
    }

    /// Whether the account is barred from one of the call's keys.
    pub(super) fn is_about_a_key(&self) -> bool {
        self.kind == FaultKind::Refused && self.text.ends_with("NOPERM")
    }

    /// The same cause, for a call that it kept from being sent.
    pub(super) fn skipped(&self) -> Self {
        Self::new(FaultKind::Skipped, self.text.clone())
    }
}

/// Keeps only the code of a server's error, as its text can quote a command's arguments.
impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        let Some(code) = error.code() else {
            return Self::outage(if error.is_io_error() {
                format!("cannot reach Redis: {error}")
            } else {
                format!("the call to Redis failed: {}", error.category())
            });
        };
        let is_about_a_key = error.detail().is_some_and(|text| text.contains(" key"));
        let kind = match code {
            "READONLY" => FaultKind::Demoted,
            "NOPERM" if !is_about_a_key => FaultKind::Outage,
            _ if OUTAGE_CODES.contains(&code) => FaultKind::Outage,
            _ => FaultKind::Refused,
        };
        Self::new(kind, format!("Redis refused the call with {code}"))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Fault {}
