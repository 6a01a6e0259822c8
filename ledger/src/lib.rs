//! The tasks, routes, members and results of one pipeline.
//!
//! The store offers compare-and-set on single records. The parts of a [`Ledger`] build every larger
//! step from that, so that a process may die between any two writes and another can finish the step.
//! Nothing here knows of strategies, provers or GPUs.

pub mod backup;
mod compat;
mod config;
mod history;
mod ingress;
mod ledger;
pub mod membership;
mod results;
pub mod rollback;
mod routing;
mod tasks;

#[doc(hidden)]
pub use compat::*;
pub use config::{FleetConfig, OpenOptions};
pub use history::{History, HistoryLog, LogSnapshot, Subject};
pub use ingress::{Loader, NewTask, Producer, QueueWriter, Submission, Submitted, check_class};
pub use ledger::Ledger;
pub use results::{CommitAge, ResultEvent, ResultLog, ResultMessage};
pub use routing::{Cancel, ConfigDrift, Reader, Route, Routing, RoutingTable, Topology, mark_open};
pub use tasks::{
    Backlog, Backpressure, Cancelled, Commits, DoneReason, InputRange, Rejected, Rejects,
    RetainedMessages, Tasks, cancel,
};
