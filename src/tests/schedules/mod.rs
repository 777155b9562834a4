//! The real cache under shuttle, which chooses the order of its threads and tasks.
//!
//! Threads can switch before each lock, each spawn and each `sync::interleave`. Every test runs under
//! random schedules and under PCT, which favours long runs with a few switches, and ends with the
//! validator. Memory is sequentially consistent here, so weak orderings are not tested.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `LARDER_SCHEDULES` | how many schedules each test runs |
//! | `LARDER_SEED` | the seed that they are drawn from |
//! | `LARDER_REPLAY` | one schedule to run, as printed by a failing test; name that test too |

/// Runs each expression on a thread of its own, and returns their results. They may await.
macro_rules! race {
    ($($runner:expr),+ $(,)?) => {
        shuttle::thread::scope(|scope| {
            let results = async {
                futures::join!($({
                    let thread = scope.spawn(|| shuttle::future::block_on(async { $runner }));
                    async { thread.join().unwrap() }
                }),+)
            };
            futures::FutureExt::now_or_never(results).unwrap()
        })
    };
}

mod explore;
mod rig;

mod background;
mod batches;
mod changes;
mod entries;
mod inits;
mod loads;
mod refreshes;
mod resizing;
mod size;
mod tags;
mod waits;
mod writes;
