//! Metrics, health endpoints, alerts, traces and logs, as an operator's tools see them.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

mod health;
mod logs;
mod metrics;
#[path = "../nvml/mod.rs"]
mod nvml;
mod prometheus;
mod receiver;
mod rig;
mod stalled;
#[path = "../support/mod.rs"]
mod support;
mod traces;
