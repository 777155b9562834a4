//! Small building blocks that know nothing about caching.

pub(crate) mod column;
pub(crate) mod log;
pub(crate) mod prefetch;
pub(crate) mod runtime;
pub(crate) mod striped;
pub(crate) mod sync;
