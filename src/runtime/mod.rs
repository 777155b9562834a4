//! The cache's dealings with Tokio: where its work runs, and how its background task is woken.

mod alarm;
mod shutdown;
mod spawner;

pub(crate) use alarm::{Alarm, Post};
pub(crate) use shutdown::Shutdown;
pub(crate) use spawner::Spawner;
