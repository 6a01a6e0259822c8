//! Runs provers: commands with JSON files, commands that stay, and Rust types.
//!
//! The author of a Rust prover needs [`Prover`] and [`Registry`]. An agent needs an [`Executor`],
//! which turns a [`Job`] into an [`Attempt`]. Payloads pass through unparsed, and nothing here
//! knows where tasks come from.

mod attachment;
mod attempt;
mod composer;
mod data;
mod executor;
mod job;
mod limits;
mod peephole;
mod protocol;
mod resident;

pub use attachment::{AttachmentName, Attachments, InvalidName};
pub use attempt::{Attempt, Outcome, Output, Stuck};
pub use composer::{Prover, ProverError, Registry, Task};
pub use data::Data;
pub use executor::{CheckError, Executor, WorkerId};
pub use job::{Gpu, Job, Placement};
pub use limits::MAX_OUTPUT_BYTES;
pub use peephole::Peephole;
pub use resident::Worker;
