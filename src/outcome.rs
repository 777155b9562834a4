//! How a flight ends, and which readers can make use of which ending.

use std::any::{Any, TypeId};
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use tokio::time::Instant;

use crate::entry::{Origin, Stamp, Wishes};
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::Purpose;
use crate::key::Value;
use crate::stats::{Counter, Recorder};

/// How a flight ended, as its waiters see it.
#[derive(Clone)]
pub(crate) enum Outcome<V> {
    Found(Served<V>),
    /// The value has a tag that was invalidated while it loaded. It was not stored, and is only for
    /// those who were already waiting.
    Invalidated(Served<V>),
    NotFound,
    Failed(Error),
    /// The load failed or is slow, and `stale_if_error` has an expired value to offer.
    Fallback(Served<V>, Error),
    /// The caller who ran the load has left, and nobody took it over. Waiters look the key up again.
    Abandoned,
}

/// A value on its way to a reader.
#[derive(Clone)]
pub(crate) struct Served<V> {
    pub value: V,
    /// It is there if a reader has asked for it. It is boxed, since few do.
    pub stamp: Option<Box<Stamp>>,
}

impl<V> Served<V> {
    #[inline(always)]
    pub(crate) fn new(value: V, stamp: Option<Stamp>) -> Self {
        let stamp = stamp.map(Box::new);
        Self { value, stamp }
    }
}

/// An outcome on its way to its waiters, with its type hidden.
pub(crate) type Parcel = Arc<dyn Any + Send + Sync>;

impl<V: Value> Outcome<V> {
    pub(crate) fn into_parcel(self) -> Parcel {
        Arc::new(self)
    }

    /// The last to open a parcel takes its value, and the others clone it, which may panic.
    #[inline(never)]
    pub(crate) fn from_parcel(parcel: Parcel) -> Self {
        let outcome = parcel.downcast().expect("a cache has one type of value");
        catch(|| Arc::unwrap_or_clone(outcome)).unwrap_or_else(Self::Failed)
    }
}

impl<V> Outcome<V> {
    #[inline(always)]
    pub(crate) fn found(value: V) -> Self {
        Self::Found(Served::new(value, None))
    }

    /// The outcome as it is for a caller who has joined another's load.
    pub(crate) fn joined(mut self) -> Self {
        if let Self::Found(served) | Self::Invalidated(served) = &mut self
            && let Some(stamp) = &mut served.stamp
        {
            stamp.origin = Origin::Joined;
        }
        self
    }

    /// Counts an expired value that a read is about to return.
    #[inline]
    pub(crate) fn counted(self, stats: &Recorder) -> Self {
        if let Self::Fallback(..) = self {
            stats.add(Counter::ExpiredServed, 1);
        }
        self
    }

    /// Notes that one of the value's tags was invalidated while it loaded.
    pub(crate) fn invalidate(&mut self) {
        *self = match std::mem::replace(self, Self::NotFound) {
            Self::Found(value) => Self::Invalidated(value),
            other => other,
        };
    }

    /// For reads, which accept a fallback.
    #[inline]
    pub(crate) fn into_served(self) -> Result<Option<Served<V>>, Error> {
        match self {
            Self::Found(value) | Self::Invalidated(value) | Self::Fallback(value, _) => {
                Ok(Some(value))
            }
            Self::NotFound => Ok(None),
            Self::Failed(error) => Err(error),
            Self::Abandoned => Err(Error::new(ErrorKind::Shutdown)),
        }
    }

    #[inline]
    pub(crate) fn into_optional(self) -> Result<Option<V>, Error> {
        Ok(self.into_served()?.map(|served| served.value))
    }

    #[inline]
    pub(crate) fn into_required(self) -> Result<V, Error> {
        required(self.into_optional())
    }

    /// For refreshes, whose callers asked for a new value and must hear that there is none.
    pub(crate) fn into_refreshed(self) -> Result<Option<V>, Error> {
        match self {
            Self::Fallback(_, error) => Err(error),
            other => other.into_optional(),
        }
    }
}

/// For the reads to which an absence is an error.
#[inline]
pub(crate) fn required<V>(result: Result<Option<V>, Error>) -> Result<V, Error> {
    result?.ok_or_else(|| Error::new(ErrorKind::NotFound))
}

/// The error of a caller's own `init`. It can be of any type, so it has no message, and only callers
/// with that same type can be given it.
pub(crate) struct InitError(Arc<dyn Any + Send + Sync>);

impl InitError {
    pub(crate) fn wrap(error: Arc<dyn Any + Send + Sync>) -> Error {
        Error::caused_by(ErrorKind::Load, Box::new(Self(error)))
    }

    pub(crate) fn unwrap(error: &Error) -> Option<&Arc<dyn Any + Send + Sync>> {
        Some(&error.source()?.downcast_ref::<Self>()?.0)
    }
}

impl fmt::Display for InitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the `init` given to `get_or_try_init` returned an error")
    }
}

impl fmt::Debug for InitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InitError").finish_non_exhaustive()
    }
}

impl StdError for InitError {}

/// What kind of call is looking a key up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadKind {
    /// `get` and its kin, which can return an absence or any [`Error`].
    Get,
    /// `get_all_with`, which is like `Get`, but whose closure cannot run a second time.
    GetOnce,
    Refresh,
    /// A call that brings its own `init`, and can return only an error of this type.
    Init(TypeId),
    /// The same for many keys. It leaves out those that are absent.
    InitAll(TypeId),
}

/// A call that is looking a key up.
#[derive(Clone, Copy)]
pub(crate) struct Reader {
    pub kind: ReadKind,
    /// How many flights it has waited for in vain. Whoever has waited for most goes first.
    pub retries: u32,
    /// Whether it blocks its thread while it waits.
    pub is_blocking: bool,
    /// A newcomer has taken a flight that was offered to it, so it is first in line for the next.
    pub was_passed: bool,
    /// Whether a flight that it joins may have begun before it arrived.
    pub may_be_late: bool,
    /// When it will have waited for others' `init`s for one `load_timeout` in all.
    pub patience_ends: Option<Instant>,
    /// Set for a call of `entry`, which also needs its value's [`Stamp`].
    pub wishes: Option<Wishes>,
}

impl Reader {
    pub(crate) const GET: Self = Self::new(ReadKind::Get);

    #[inline]
    pub(crate) const fn new(kind: ReadKind) -> Self {
        Self {
            kind,
            retries: 0,
            is_blocking: false,
            was_passed: false,
            may_be_late: true,
            patience_ends: None,
            wishes: None,
        }
    }

    /// What a load that it starts is for.
    #[inline]
    pub(crate) fn purpose(&self) -> Purpose {
        match self.kind {
            ReadKind::Get | ReadKind::GetOnce => Purpose::Miss,
            ReadKind::Refresh => Purpose::Refresh,
            ReadKind::Init(_) | ReadKind::InitAll(_) => Purpose::InCaller,
        }
    }

    /// Whether what it finds is to be counted. It is not if it has been counted before, or is no read.
    #[inline]
    pub(crate) fn is_counted(&self) -> bool {
        self.retries == 0 && self.kind != ReadKind::Refresh
    }

    /// Whether a remembered absence answers it.
    #[inline]
    pub(crate) fn accepts_absence(&self) -> bool {
        !matches!(self.kind, ReadKind::Init(_) | ReadKind::Refresh)
    }

    /// Whether it may have used up its only way to load.
    #[inline]
    pub(crate) fn may_decline(&self) -> bool {
        self.retries > 0 && !self.can_load()
    }

    /// The same call, after one more wait in vain.
    pub(crate) fn retrying(self) -> Self {
        let retries = self.retries.saturating_add(1);
        Self { retries, ..self }
    }

    #[inline]
    pub(crate) fn runs_init(&self) -> bool {
        matches!(self.kind, ReadKind::Init(_) | ReadKind::InitAll(_))
    }

    /// Whether it is sure to have a way to load the key, if it has to take a flight over.
    pub(crate) fn can_load(&self) -> bool {
        self.kind != ReadKind::GetOnce
    }

    /// Whether this call's type can express `outcome`. If not, the call has to load for itself.
    pub(crate) fn accepts<V>(&self, outcome: &Outcome<V>) -> bool {
        match outcome {
            Outcome::Found(_) | Outcome::Invalidated(_) => true,
            Outcome::NotFound => !matches!(self.kind, ReadKind::Init(_)),
            Outcome::Fallback(..) if self.kind != ReadKind::Refresh => true,
            Outcome::Fallback(_, error) | Outcome::Failed(error) => self.accepts_error(error),
            Outcome::Abandoned => false,
        }
    }

    pub(crate) fn accepts_error(&self, error: &Error) -> bool {
        let own_type = match self.kind {
            ReadKind::Init(own_type) | ReadKind::InitAll(own_type) => Some(own_type),
            _ => None,
        };
        own_type == InitError::unwrap(error).map(|error| (**error).type_id())
    }
}
