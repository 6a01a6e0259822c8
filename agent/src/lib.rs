//! The host daemon of proofmill: it claims the tasks that its hardware can run, oldest block first.
//!
//! The scheduler decides, from a watch on the ledger and the time, with no I/O. The [`Agent`] feeds it
//! and starts what it says. A [`TaskRunner`] does the proving.

mod attempt;
mod compat;
mod context;
mod drain;
mod host_info;
mod outbox;
mod recovery;
mod result_writer;
mod runner;
mod scheduler;
mod service;
mod slots;

#[doc(hidden)]
pub use compat::*;
pub use drain::{DrainOrder, drained_hosts, set_drain};
pub use host_info::{Device, HostInfo, Unschedulable};
pub use runner::{Assignment, ProverOutput, Provers, RunReport, TaskRunner};
pub use service::{Agent, Config, Shutdown};
pub use slots::{SlotId, SlotState};
