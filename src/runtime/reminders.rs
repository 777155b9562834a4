//! Passing on what was offered to a waiter that nobody polls.
//!
//! A lost flight or a free permit is offered to one waiter, and only that one is woken. Its future may
//! be in a stream that its owner has stopped polling, and nothing announces that. So whoever makes an
//! offer holds a [`Reminder`] until it is taken. One timer serves all the reminders of a cache, and runs
//! only while there are any.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::spawner::{Spawner, block_on};
use crate::clock::is_tokio_paused;
use crate::util::sync::Mutex;

/// An offer is passed on at the second tick that finds it untaken, so its grace is one or two of these.
const TICK: Duration = Duration::from_millis(25);

/// It is told how many ticks it has had before.
type Remind = Arc<dyn Fn(u32) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Reminders(OnceLock<Arc<Mutex<Agenda>>>);

#[derive(Default)]
struct Agenda {
    due: BTreeMap<u64, (Remind, u32)>,
    added: u64,
    has_timer: bool,
}

/// Keeps a function being called, with no lock held, at every tick.
pub(crate) struct Reminder(Arc<Mutex<Agenda>>, u64);

impl Reminders {
    /// It may be called under a lock, since the timer owns nothing of the user's.
    pub(crate) fn add(&self, spawner: &Arc<Spawner>, remind: Remind) -> Reminder {
        let shared = self.0.get_or_init(Arc::default);
        let mut agenda = shared.lock();
        agenda.added += 1;
        let number = agenda.added;
        agenda.due.insert(number, (remind, 0));
        let had_timer = std::mem::replace(&mut agenda.has_timer, true);
        drop(agenda);
        if !had_timer {
            let mut timer = Timer(Some((shared.clone(), spawner.clone())));
            // A current-thread runtime may go idle while a waiter on another one depends on the timer.
            // If its time is paused, though, no other timer would keep up with it.
            match spawner.target() {
                Some(runtime) if !runtime.is_current_thread() || is_tokio_paused() => {
                    spawner.spawn(async move { timer.run().await });
                }
                _ => drop(timer),
            }
        }
        Reminder(shared.clone(), number)
    }
}

impl Drop for Reminder {
    fn drop(&mut self) {
        self.0.lock().due.remove(&self.1);
    }
}

/// The duty to tick until no reminder is left. If it is dropped before that, as by a runtime that shuts
/// down, it goes on in a thread of its own.
struct Timer(Option<(Arc<Mutex<Agenda>>, Arc<Spawner>)>);

impl Timer {
    async fn run(&mut self) {
        if let Some((agenda, spawner)) = &self.0 {
            tick_while_needed(agenda, spawner).await;
        }
        self.0 = None;
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let Some((agenda, spawner)) = self.0.take() else {
            return;
        };
        if agenda.lock().stop_if_idle() {
            return;
        }
        let shared = agenda.clone();
        let run = move || block_on(tick_while_needed(&shared, &spawner));
        if std::thread::Builder::new().spawn(run).is_err() {
            // The next offer tries again.
            agenda.lock().has_timer = false;
        }
    }
}

impl Agenda {
    fn stop_if_idle(&mut self) -> bool {
        self.has_timer = !self.due.is_empty();
        !self.has_timer
    }
}

async fn tick_while_needed(agenda: &Mutex<Agenda>, spawner: &Spawner) {
    loop {
        spawner.sleep(TICK).await;
        let mut agenda = agenda.lock();
        if agenda.stop_if_idle() {
            return;
        }
        let count = |(remind, ticks): &mut (Remind, u32)| {
            *ticks = ticks.saturating_add(1);
            (remind.clone(), *ticks - 1)
        };
        let due = Vec::from_iter(agenda.due.values_mut().map(count));
        drop(agenda);
        due.into_iter().for_each(|(remind, ticks)| remind(ticks));
    }
}
