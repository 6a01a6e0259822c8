//! Runs provers: commands with JSON files, commands that stay, and Rust types.
//!
//! The author of a Rust prover needs [`Prover`] and [`Registry`]. An agent needs an [`Executor`],
//! which turns a [`ProofRequest`] into an [`Execution`]. Payloads pass through unparsed, and
//! nothing here knows where tasks come from.

mod attachment;
mod compat;
mod composer;
mod data;
mod execution;
mod executor;
mod limits;
mod log_tail;
mod process;
mod protocol;
mod request;
mod resident;

pub use attachment::{AttachmentName, Attachments, InvalidName};
#[doc(hidden)]
pub use compat::*;
pub use composer::{Prover, ProverError, Registry, Task};
pub use data::Data;
pub use execution::{Execution, Output, Stuck};
pub use executor::{CheckError, Executor};
pub use limits::MAX_OUTPUT_BYTES;
pub use log_tail::LogTail;
pub use process::WorkerId;
pub use request::{Gpu, Placement, ProofRequest};
pub use resident::Worker;
