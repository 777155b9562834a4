//! Getting values from their source.
//!
//! [`claim`](crate::flight::claim) hands out a ticket for each key that needs a load, and the
//! [`driver`] sees each to its end. The other modules are the ways in to the driver.
//!
//! | Module | Job |
//! |---|---|
//! | [`driver`] | a miss of one key, the short cut, and the one `async fn` that runs every other load |
//! | [`call`] | what surrounds one call of a source: its permit, job, span and statistics |
//! | [`init`], [`init_all`] | loads that run in their caller |
//! | [`bulk`], [`batch`], [`window`] | many keys in one call |
//! | [`refresh`] | the reloads that stale reads have queued |
//! | [`loader`], [`mod@blocking`] | the traits that users implement, and their adapters |

mod batch;
mod blocking;
pub(crate) mod bulk;
mod call;
mod driver;
pub(crate) mod init;
pub(crate) mod init_all;
#[cfg(feature = "redis")]
mod inquiry;
mod loader;
mod refresh;
mod window;

pub use batch::Batch;
pub use blocking::blocking;
pub(crate) use driver::{Driver, Loader};
pub use loader::{AsyncBulkCacheLoader, AsyncCacheLoader, optional, supplier};
pub(crate) use refresh::Reloads;
