//! The cache's behaviour, through its public API. One binary, a module a topic.

mod support;

mod coalescing;
