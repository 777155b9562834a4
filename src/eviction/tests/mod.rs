//! Tests of the evictor as a whole, under a model of the store.

mod contract;
mod costs;
mod model;
mod moves;
mod workloads;

pub(super) use model::hash_of;
