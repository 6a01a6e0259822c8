//! One suite for both stores: the embedded one, and the oldest and newest NATS, alone and in a cluster.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[allow(dead_code, unreachable_pub, reason = "shared with the whole-system tests")]
#[path = "../../../tests/support/nats.rs"]
mod nats;
#[allow(dead_code, unreachable_pub, reason = "shared with the whole-system tests")]
#[path = "../../../tests/support/process.rs"]
mod process;

mod blobs;
mod faults;
mod history;
mod log;
mod records;
mod rig;
mod settings;
mod submit;
mod watches;
