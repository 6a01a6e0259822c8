//! This build beside the release's binary. `tests/upgrade` builds that, and runs these tests.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod builds;
mod flags;
mod fleet;
#[allow(dead_code, reason = "its faults are for the source's own tests")]
#[path = "../bridges/node.rs"]
mod node;
#[path = "../nvml/mod.rs"]
mod nvml;
mod output;
#[path = "../compat/pipeline.rs"]
mod pipeline;
mod site;
#[path = "../support/mod.rs"]
mod support;
#[allow(dead_code, reason = "some of it is for the fixtures alone")]
#[path = "../compat/unfinished.rs"]
mod unfinished;
