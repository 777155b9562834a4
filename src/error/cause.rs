//! An error's cause, made safe to drop and to print however long its chain is.
//!
//! Each loader in a chain of nested loads wraps the error of the next, so the user's data decides how
//! long a chain of causes gets. Nothing here may recurse along all of it.

use std::cell::Cell;
use std::error::Error as StdError;
use std::fmt;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// What a loader or writer returned. It is `None` only while it is being dropped.
///
/// It may hold another cache error, inside wrappers that cannot be seen through. So how deep a drop or a
/// message has gone is counted on the thread, and not along the chain.
pub(super) struct Cause(Option<Box<dyn StdError + Send + Sync>>);

/// How many causes deep a drop or a message goes on the stack.
pub(super) const DEEPEST_NESTING: usize = 32;

// Neither has a destructor, so that an error can be dropped while its thread is ending.
thread_local! {
    static NESTING: Cell<usize> = const { Cell::new(0) };
    /// Causes that were too deep to drop, left for the outermost drop. It is empty after that.
    static POSTPONED: ManuallyDrop<Cell<Vec<Box<dyn StdError + Send + Sync>>>> =
        const { ManuallyDrop::new(Cell::new(Vec::new())) };
}

/// Counts one level of nesting, for as long as it lives.
struct Nested {
    outer_levels: usize,
}

impl Nested {
    fn enter() -> Self {
        let outer_levels = NESTING.replace(NESTING.get() + 1);
        Self { outer_levels }
    }
}

impl Drop for Nested {
    fn drop(&mut self) {
        // The level is still counted here, so the postponed drops do not start loops of their own.
        while self.outer_levels == 0
            && let postponed = POSTPONED.with(|all| all.take())
            && !postponed.is_empty()
        {
            let _ = catch_unwind(AssertUnwindSafe(|| drop(postponed)));
        }
        NESTING.set(self.outer_levels);
    }
}

impl Drop for Cause {
    fn drop(&mut self) {
        let (nested, cause) = (Nested::enter(), self.0.take());
        if nested.outer_levels < DEEPEST_NESTING {
            return drop(cause);
        }
        POSTPONED.with(|all| {
            let mut postponed = all.take();
            postponed.extend(cause);
            all.set(postponed);
        });
    }
}

impl Cause {
    pub(super) fn new(cause: Box<dyn StdError + Send + Sync>) -> Self {
        Self(Some(cause))
    }

    pub(super) fn get(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.0.as_deref()?)
    }

    fn chain(&self) -> impl Iterator<Item = &(dyn StdError + 'static)> {
        std::iter::successors(self.get(), |&cause| cause.source())
    }

    /// Shows the cause, but leaves out the middle of a very long chain.
    fn show(
        &self,
        f: &mut fmt::Formatter<'_>,
        show: fn(&(dyn StdError + 'static), &mut fmt::Formatter<'_>) -> fmt::Result,
    ) -> fmt::Result {
        let nested = Nested::enter();
        match self.get() {
            Some(cause) if nested.outer_levels < DEEPEST_NESTING => show(cause, f),
            Some(cause) if nested.outer_levels == DEEPEST_NESTING => {
                f.write_str("...: ")?;
                show(self.chain().last().unwrap_or(cause), f)
            }
            _ => f.write_str("..."),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.show(f, fmt::Display::fmt)
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Some errors, such as anyhow's, print every link of their chain.
        match self.chain().nth(DEEPEST_NESTING) {
            Some(_) => fmt::Display::fmt(self, f),
            None => self.show(f, fmt::Debug::fmt),
        }
    }
}
