//! Who runs which task, and why not.
//!
//! A [`Scheduler`] is a function of the ledger's events, the agents' [reports](protocol) and the time.
//! It does no I/O and stores nothing, so a successor rebuilds it from the same sources. Whatever it
//! orders is checked by a compare-and-set, so it is safe for it to be out of date, or to have a rival.

mod agent_map;
mod compat;
mod entry;
mod explain;
mod fleet;
mod host;
mod host_info;
mod host_model;
mod intake;
mod jobs;
mod lanes;
mod outbox;
mod planner;
pub mod protocol;
mod quarantine;
mod record_cache;
mod recoveries;
mod retry;
mod scheduler;
mod slots;
mod staging;
mod state;
#[cfg(test)]
mod tests;
mod view;

pub use explain::{Explainer, Wait};
pub use host_info::{Device, HostInfo, Unschedulable};
pub use host_model::{HostLane, HostModel, HostSpec};
pub use quarantine::{Evidence, QuarantinedWorker};
pub use recoveries::Recovery;
pub use scheduler::{Action, Scheduler};
pub use slots::{Allocation, Grant, SlotId, SlotState, Slots};
