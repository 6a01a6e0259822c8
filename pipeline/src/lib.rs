//! The pipeline file and the task model of proofmill.
//!
//! Nothing here opens a file, reads a clock or talks to a server.

mod compat;
pub mod file;
pub mod json;
mod size;
pub mod task;
