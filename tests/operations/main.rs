//! What an operator sets and sees, with real processes on one real server.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

#[path = "../support/mod.rs"]
mod support;

mod bad_messages;
mod cleanup;
mod client;
mod dead;
mod drain;
mod homes;
mod limits;
mod payloads;
mod pressure;
mod redundancy;
mod reorgs;
mod site;
