//! The processes of a stage, from their command to their end.

mod environment;
mod identity;
mod launch;
mod lookup;
mod running;

pub use identity::WorkerId;
pub(crate) use launch::{Launch, Launcher, as_text};
pub(crate) use running::{ProcessEnd, Running, failure_of, failure_to_start};
