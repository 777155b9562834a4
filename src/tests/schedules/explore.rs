//! Running one test under many schedules.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::Arc;

use futures::FutureExt;
use shuttle::rand::{Rng, thread_rng};
use shuttle::scheduler::{
    PctScheduler, RandomScheduler, ReplayScheduler, Schedule, Scheduler, Task, TaskId,
};
use shuttle::{Config, MaxSteps, Runner};

use crate::tests::env;
use crate::tests::shuttle::Running;
use crate::util::sync::interleave;

const SCHEDULES: u64 = 600;
const PCT_DEPTHS: [usize; 3] = [2, 3, 5];
/// Far more than any test takes, unless it spins, or deadlocks on a lock.
const MOST_STEPS: usize = 50_000;

thread_local! {
    static SETTLING: Cell<Option<TaskId>> = const { Cell::new(None) };
}

/// Runs `test` under many schedules: half of them random, and half by PCT.
pub(super) fn explore(test: impl AsyncFn() + Send + Sync + 'static) {
    let test = Arc::new(test);
    let run = |scheduler: Box<dyn Scheduler>| {
        let mut config = Config::new();
        config.max_steps = MaxSteps::FailAfter(MOST_STEPS);
        let test = test.clone();
        let _running = Running::start();
        Runner::new(Settler(scheduler), config).run(move || shuttle::future::block_on(test()));
    };
    if let Ok(schedule) = std::env::var("LARDER_REPLAY") {
        return run(Box::new(ReplayScheduler::new_from_encoded(&schedule)));
    }
    let seed = env::seed();
    let half = env::number("LARDER_SCHEDULES", SCHEDULES).div_ceil(2) as usize;
    run(Box::new(RandomScheduler::new_from_seed(seed, half)));
    for depth in PCT_DEPTHS {
        let (seed, share) = (seed ^ depth as u64, half.div_ceil(PCT_DEPTHS.len()));
        run(Box::new(PctScheduler::new_from_seed(seed, depth, share)));
    }
}

/// Returns once every other thread and task has ended or is asleep.
pub(super) fn settle() {
    SETTLING.set(Some(shuttle::current::me()));
    interleave();
    SETTLING.set(None);
}

/// One of `options`. The choice is part of the schedule, so it is replayed too.
pub(super) fn one_of<T: Copy>(options: &[T]) -> T {
    options[thread_rng().gen_range(0..options.len())]
}

/// Polls `future` once, and asserts that it has to wait.
pub(super) fn begin<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(future.as_mut().now_or_never().is_none());
    future
}

pub(super) fn coin() -> bool {
    one_of(&[false, true])
}

/// Keeps a task that is in [`settle`] from running while any other can.
struct Settler(Box<dyn Scheduler>);

impl Scheduler for Settler {
    fn new_execution(&mut self) -> Option<Schedule> {
        SETTLING.set(None);
        self.0.new_execution()
    }

    fn next_task(
        &mut self,
        runnable: &[&Task],
        current: Option<TaskId>,
        is_yielding: bool,
    ) -> Option<TaskId> {
        let mut choices = runnable.to_vec();
        if choices.len() > 1 {
            choices.retain(|task| Some(task.id()) != SETTLING.get());
        }
        self.0.next_task(&choices, current, is_yielding)
    }

    fn next_u64(&mut self) -> u64 {
        self.0.next_u64()
    }
}
