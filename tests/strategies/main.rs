//! The collectors and the examples, with real processes.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

mod chain;
mod custom;
mod examples;
mod flows;
mod guide;
mod matching;
mod panics;
mod rig;
mod scaling;
mod snarkjs;
#[path = "../support/mod.rs"]
mod support;
mod timeouts;
mod tree;
