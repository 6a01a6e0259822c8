//! The host daemon of proofmill: it claims and runs the tasks that the scheduler assigns to it.
//!
//! The allocator gives out this host's slots, with no I/O. The [`Agent`] feeds it and starts what it
//! says. A [`TaskRunner`] does the proving.

mod allocator;
mod attempt;
mod compat;
mod context;
mod drain;
mod outbox;
mod prefetch;
mod result_writer;
mod runner;
mod service;

pub use allocator::Unready;
#[doc(hidden)]
pub use compat::*;
pub use drain::{DrainOrder, drained_hosts, set_drain};
pub use proofmill_scheduler::{Device, HostInfo, SlotId, SlotState, Unschedulable};
pub use runner::{Assignment, ProverOutput, Provers, RunReport, TaskRunner};
pub use service::{Agent, Config, Shutdown};
