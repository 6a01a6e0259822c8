//! The metrics, health endpoints and traces of proofmill.
//!
//! Like logs, they belong to the process. Until [`serve`] or [`Exporter::start`] turns them on,
//! they cost next to nothing.

mod compat;
mod error;
mod http;
mod liveness;
mod lock;
mod metrics;
mod reporter;
mod traces;

use proofmill_pipeline::task::Step;

pub use compat::*;
pub use error::Error;
pub use http::serve;
pub use liveness::check_liveness;
pub use metrics::{LeftOut, count_dropped_log_lines, count_left_out, count_rollback, watch_gpus};
pub use reporter::Reporter;
pub use traces::{Exporter, span};

/// Counts and traces a step that has just ended. It neither waits nor fails.
pub fn observe(step: &Step) {
    metrics::record(step);
    traces::record(step);
}
