//! The cache's dealings with Tokio: where its work runs, and how its background task is woken.

mod alarm;
mod closing;
mod host;

pub(crate) use alarm::{Alarm, Post};
pub(crate) use closing::Closing;
pub(crate) use host::Host;
