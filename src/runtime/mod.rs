//! The cache's dealings with Tokio.
//!
//! - [`Spawner`] chooses the runtime for a load or a write, and sleeps on whatever timer there is.
//! - [`TaskSlot`] keeps a long-lived task running, on a runtime that is alive.
//! - [`Alarm`] tells the background task when it has work.
//! - [`Reminders`] pass on what was offered to a waiter that nobody polls.
//! - [`Shutdown`] tells every task that the cache has been dropped.

mod alarm;
mod reminders;
mod shutdown;
mod spawner;
mod task_slot;

pub(crate) use alarm::Alarm;
pub(crate) use reminders::{Reminder, Reminders};
pub(crate) use shutdown::Shutdown;
pub(crate) use spawner::{Spawner, block_on};
#[cfg(any(doc, feature = "redis"))]
pub(crate) use task_slot::TaskSlot;
pub(crate) use task_slot::{Duties, Term};
