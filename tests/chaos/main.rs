//! Real agents, collectors and NATS clusters, killed, frozen, cut off, filled and flooded.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../support/mod.rs"]
mod support;

mod backups;
mod crashes;
mod fleet;
mod leases;
mod network;
mod outages;
mod partitions;
mod pressure;
mod soak;
