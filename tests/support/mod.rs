//! What the tests share: a scripted source, the ways to ask for a key, and recorders.

// Several test binaries include this module, and none uses all of it.
#![allow(dead_code, unused_imports)]

mod calls;
mod changes;
mod gate;
mod logs;
mod own_cache;
mod removals;
mod route;
mod source;
mod time;

pub use calls::{Manual, Waiting, after, apply, hanging, manual, unused, waiting};
pub use changes::{AcceptAll, every_change};
pub use gate::Gate;
pub use logs::{Event, Logs, SpanRecord};
pub use own_cache::{Binding, OwnCache};
pub use removals::Removals;
pub use route::{Builder, Cache, Rig, Route, every_route, on_routes};
pub use source::{Call, Outage, Reply, Row, Source};
pub use time::{DAY, millis, on_threads, paused, secs, settle, start, unless_stuck};
