//! The seam between claiming tasks and proving them.

mod contract;
mod disk;
mod files;
mod inputs;
mod log_snapshots;
mod provers;

pub use self::contract::{Assignment, ProverOutput, RunReport, TaskRunner};
pub use self::provers::Provers;
