//! What an operator sets and sees, with real processes on one real server.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

#[path = "../support/mod.rs"]
mod support;

mod bad_messages;
mod cleanup;
mod client;
mod dead;
mod drain;
mod format;
mod homes;
mod limits;
mod names;
mod payloads;
mod pressure;
mod quarantine;
mod redundancy;
mod reorgs;
mod rollback;
mod settings;
mod site;
