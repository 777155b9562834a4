//! What decides that an entry must go although it has not expired: the size bound, weak references
//! and memory pressure.

pub(super) mod budget;
mod eviction;
pub(super) mod soft;
pub(super) mod weak;
