//! Tests of the policy as a whole, under a model of the store.

mod contract;
mod model;
mod workloads;

pub(super) use model::hash_of;
