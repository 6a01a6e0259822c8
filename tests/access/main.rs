//! Logins, TLS, roles, leaf nodes and limits, each against a real server that the test has set up.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

#[path = "../support/mod.rs"]
mod support;

mod accounts;
mod bus;
mod forgery;
mod leaves;
mod logins;
mod looking;
mod purge;
mod roles;
mod secrets;
mod site;
mod tls;
