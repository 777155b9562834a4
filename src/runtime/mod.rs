//! The cache's dealings with Tokio.
//!
//! - [`Spawner`] chooses the runtime for a load or a write, and sleeps on whatever timer there is.
//! - [`TaskSlot`] keeps a long-lived task running, on a runtime that is alive.
//! - [`Alarm`] tells the background task when it has work.
//! - [`Shutdown`] tells every task that the cache has been dropped.

mod alarm;
mod shutdown;
mod spawner;
mod task_slot;

pub(crate) use alarm::Alarm;
pub(crate) use shutdown::Shutdown;
pub(crate) use spawner::Spawner;
pub(crate) use task_slot::{TaskSlot, Term, Work};
