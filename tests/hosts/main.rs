//! An agent on its host: GPUs, slots and sandboxes, as seen through the `proofmill` command.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

mod blame;
mod confinement;
mod endings;
mod example;
mod fleet;
mod health;
mod listing;
mod local;
#[path = "../nvml/mod.rs"]
mod nvml;
mod probes;
mod rig;
mod routing;
mod slots;
#[path = "../support/mod.rs"]
mod support;
