//! What a load or a write fails with.
//!
//! Each loader in a chain of nested loads wraps the error of the next, so the user's data decides how
//! long a chain of causes gets. Nothing here may recurse along all of it.

use std::any::Any;
use std::cell::Cell;
use std::error::Error as StdError;
use std::fmt;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

/// How many causes deep a drop or a message goes on the stack.
const DEEPEST_NESTING: usize = 32;

/// How many errors of one kind are kept in a row, when each only wraps the next.
const MOST_REPEATS: usize = 8;

/// The most bytes of a panic's message that are kept. A loader that unwraps the error of a nested load
/// quotes its message and escapes it again, so each link of a chain would double the length.
const LONGEST_PANIC_MESSAGE: usize = 4096;

/// The error type of loaders and writers. `?` converts any error, or a string, into it.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// One link of a chain of causes.
type AnyError = dyn StdError + 'static;

/// The broad reason for an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
// Results hide their tags in this. As a byte, it would have each of them copied a few bytes at a time.
#[repr(usize)]
pub enum ErrorKind {
    /// The source has no such key.
    NotFound,
    /// The loader returned an error.
    Load,
    /// The writer returned an error.
    Write,
    /// A loader, writer, weigher or [`Expiry`](crate::Expiry) panicked.
    Panicked,
    /// The load took longer than [`load_timeout`](crate::CacheBuilder::load_timeout).
    TimedOut,
    /// A loader or writer would have waited for itself, directly or through other keys.
    Recursive,
    /// The runtime shut down before the work ended, or there was none to run it on.
    Shutdown,
    /// The cache was built without a [`writer`](crate::CacheBuilder::writer).
    NoWriter,
    /// The shared tier could not be told of a change, so other processes may still have the old
    /// value. The change itself was made, in the source and in this cache.
    Undelivered,
    /// The load was refused, because [`max_queued_loads`](crate::CacheBuilder::max_queued_loads)
    /// others were already queued.
    Overloaded,
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotFound => "the key was not found",
            Self::Load => "the loader failed",
            Self::Write => "the writer failed",
            Self::Panicked => "code given to the cache panicked",
            Self::TimedOut => "the load took longer than `load_timeout`",
            Self::Recursive => "a load or write would have waited for itself",
            Self::Shutdown => "the Tokio runtime has shut down, or there is none to run this on",
            Self::NoWriter => "the cache has no writer; set one with `CacheBuilder::writer`",
            Self::Undelivered => "the invalidation did not reach the shared tier",
            Self::Overloaded => {
                "the load was refused, because `max_queued_loads` others are queued"
            }
        })
    }
}

/// A failed load or write. Everyone who waited for it gets a clone, with the same cause.
///
/// ```
/// use larder::{CacheBuilder, ErrorKind};
/// use std::num::ParseIntError;
///
/// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
/// let numbers = CacheBuilder::new().build(|text: String| async move { Ok(text.parse::<u8>()?) })?;
///
/// let error = numbers.get("seven").await.unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Load);
/// assert!(error.downcast_ref::<ParseIntError>().is_some());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    cause: Option<Arc<Cause>>,
}

impl Error {
    /// The broad reason.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The first error of type `E` in the chain of causes.
    ///
    /// An `anyhow::Error` hides the type of its outermost error when it becomes a [`BoxError`]. One
    /// that is under a `context` can be found.
    #[must_use]
    pub fn downcast_ref<E: StdError + 'static>(&self) -> Option<&E> {
        chain(self.source()).find_map(|cause| cause.downcast_ref())
    }

    pub(crate) fn new(kind: ErrorKind) -> Self {
        Self { kind, cause: None }
    }

    /// Wraps what a loader or writer returned. `Recursive` keeps its kind on the way out through
    /// each loader in the cycle, so that the outermost caller sees it too.
    pub(crate) fn caused_by(kind: ErrorKind, cause: BoxError) -> Self {
        let cause = Some(Arc::new(Cause(Some(cause))));
        let error = Self { kind, cause };
        let near_causes = || chain(error.source()).take(DEEPEST_NESTING);
        let inner = near_causes().find_map(AnyError::downcast_ref::<Self>);
        let wrapped = near_causes().map_while(AnyError::downcast_ref::<Self>);
        let repeats = wrapped.take_while(|inner| inner.kind == kind).count();
        match inner {
            Some(inner) if inner.kind == ErrorKind::Recursive => inner.clone(),
            // One more "the loader failed" would tell nobody anything.
            Some(inner) if repeats >= MOST_REPEATS => inner.clone(),
            _ => error,
        }
    }

    pub(crate) fn panicked(payload: Box<dyn Any + Send>) -> Self {
        let message = match payload.downcast::<String>() {
            Ok(text) => Some(*text),
            Err(payload) => payload.downcast_ref::<&str>().map(|&text| text.to_owned()),
        };
        Self {
            kind: ErrorKind::Panicked,
            cause: message.map(|text| Arc::new(Cause(Some(shortened(text).into())))),
        }
    }
}

fn chain(first: Option<&AnyError>) -> impl Iterator<Item = &AnyError> {
    std::iter::successors(first, |&cause| cause.source())
}

fn shortened(message: String) -> String {
    let mut starts = message.char_indices().map(|(start, _)| start);
    match starts.find(|&start| start >= LONGEST_PANIC_MESSAGE) {
        Some(end) => format!("{}...", &message[..end]),
        None => message,
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => write!(f, "{}: {cause}", self.kind),
            None => self.kind.fmt(f),
        }
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.cause.as_ref()?.get()
    }
}

/// Runs user code, and turns its panic into an error.
#[inline(always)]
pub(crate) fn catch<T>(user_code: impl FnOnce() -> T) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(user_code)).map_err(Error::panicked)
}

/// A `write_all` or `delete_all` that failed for some of its keys. The others were applied.
#[derive(Clone)]
pub struct BatchWriteError<K> {
    failed_keys: Vec<K>,
    error: Error,
}

impl<K> BatchWriteError<K> {
    pub(crate) fn new(failed_keys: Vec<K>, error: Error) -> Self {
        Self { failed_keys, error }
    }

    /// The keys that failed, each once, in the order they were given.
    #[must_use]
    pub fn failed_keys(&self) -> &[K] {
        &self.failed_keys
    }

    /// Why they failed.
    #[must_use]
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// The failed keys and the error, for a retry.
    #[must_use]
    pub fn into_parts(self) -> (Vec<K>, Error) {
        (self.failed_keys, self.error)
    }
}

// Keys are counted, not shown: they need not be `Debug`, and errors end up in logs.
impl<K> fmt::Debug for BatchWriteError<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchWriteError")
            .field("failed_keys", &self.failed_keys.len())
            .field("error", &self.error)
            .finish()
    }
}

impl<K> fmt::Display for BatchWriteError<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let failed = self.failed_keys.len();
        write!(f, "{failed} of the batch's keys failed: {}", self.error)
    }
}

impl<K> StdError for BatchWriteError<K> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&self.error)
    }
}

impl<K> From<BatchWriteError<K>> for Error {
    fn from(batch: BatchWriteError<K>) -> Self {
        batch.error
    }
}

/// What a loader or writer returned. It is `None` only while it is being dropped.
///
/// It may hold another cache error, inside wrappers that cannot be seen through. So how deep a drop or a
/// message has gone is counted on the thread, and not along the chain.
struct Cause(Option<BoxError>);

// Neither has a destructor, so that an error can be dropped while its thread is ending.
thread_local! {
    static NESTING: Cell<usize> = const { Cell::new(0) };
    /// Causes that were too deep to drop, left for the outermost drop. It is empty after that.
    static POSTPONED: ManuallyDrop<Cell<Vec<BoxError>>> =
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
    fn get(&self) -> Option<&AnyError> {
        Some(self.0.as_deref()?)
    }

    /// Shows the cause, but leaves out the middle of a very long chain.
    fn show(
        &self,
        f: &mut fmt::Formatter<'_>,
        show: fn(&AnyError, &mut fmt::Formatter<'_>) -> fmt::Result,
    ) -> fmt::Result {
        let nested = Nested::enter();
        match self.get() {
            Some(cause) if nested.outer_levels < DEEPEST_NESTING => show(cause, f),
            Some(cause) if nested.outer_levels == DEEPEST_NESTING => {
                f.write_str("...: ")?;
                show(chain(self.get()).last().unwrap_or(cause), f)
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
        match chain(self.get()).nth(DEEPEST_NESTING) {
            Some(_) => fmt::Display::fmt(self, f),
            None => self.show(f, fmt::Debug::fmt),
        }
    }
}
