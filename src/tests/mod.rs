//! Tests that need to see inside the crate. Those that use the public API alone are in `tests/`.

mod env;
mod model;
mod schedules;
pub(crate) mod shuttle;
mod validate;
pub(crate) mod work;
