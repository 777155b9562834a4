//! The public handles. They hash the key, and leave the rest to the layers below.
//!
//! A method that takes an iterator drains it before making its future, which is then `Send` whatever
//! the iterator is. Nothing else happens until that future is polled.

mod loading;
mod manual;
mod policy;
mod selector;

pub use loading::AsyncLoadingCache;
pub use manual::AsyncCache;
pub use policy::Policy;
pub use selector::{EntrySelector, ReloadSelector};
