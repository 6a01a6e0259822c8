//! The collector service of proofmill: it gathers messages, and releases them in order.
//!
//! A [`Strategy`] judges a group of inputs. The planner applies the strategies to what a watch on the
//! ledger shows, with no I/O. The [`Service`] does what it plans, and keeps nothing of its own.

mod agreement;
mod barrier;
mod compat;
mod emit;
mod partitions;
mod planner;
mod service;
mod status;
mod strategy;

pub use agreement::disputes;
pub use compat::*;
pub use service::Service;
pub use status::{CollectorStatus, Wait, status};
pub use strategy::{Finish, Group, Input, Outcome, Push0Match, Strategies, Strategy, Waiting};
