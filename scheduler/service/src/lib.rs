//! The scheduler as a role that an agent or a collector takes on: its election, its messages and
//! its writes. What it decides is up to `proofmill-scheduler`.

mod attempts;
mod message;
mod post;
mod recovery;
mod seat;
mod service;
mod uplink;

pub use attempts::{log_failure, record_step, step_of};
pub use service::{AgentPort, Delivered, SchedulerService};
