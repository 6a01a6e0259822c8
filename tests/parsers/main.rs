//! proofmill's own parsers: what holds for any input, and what happens past each limit.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

#[path = "../../fuzz/src/lib.rs"]
#[allow(unreachable_pub, reason = "the fuzz targets use them from outside")]
mod checks;
mod limits;
mod mutate;
mod properties;
#[path = "../support/mod.rs"]
mod support;
