//! This build opens what the release stored, and finishes its work with nothing lost or repeated.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod fixture;
#[allow(dead_code, reason = "its faults are for the source's own tests")]
#[path = "../bridges/node.rs"]
mod node;
mod pipeline;
mod record;
mod stored;
#[path = "../support/mod.rs"]
mod support;
mod unfinished;
