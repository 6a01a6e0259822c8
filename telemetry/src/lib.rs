//! The metrics, health endpoints and traces of proofmill.
//!
//! Like logs, they belong to the process. Until [`serve`] or [`Exporter::start`] turns them on,
//! they cost next to nothing.

mod http;
mod metrics;
mod pulse;
mod reporter;
mod traces;

use std::sync::{Mutex, MutexGuard, PoisonError};

use proofmill_ledger::Ledger;
use proofmill_pipeline::task::Step;

pub use http::serve;
pub use metrics::{LeftOut, count_dropped_log_lines, count_left_out, count_rollback, watch_gpus};
pub use pulse::pulse;
pub use reporter::Reporter;
pub use traces::{Exporter, span};

/// Why metrics or traces cannot be turned on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The address is not to be had.
    #[error("cannot serve metrics on {0}: {1}")]
    Listen(std::net::SocketAddr, std::io::Error),
    /// The metrics cannot be put together.
    #[error("cannot set up metrics: {0}")]
    Metrics(#[from] prometheus::Error),
    /// A variable is unfit. Its value, which may be a secret, is not shown.
    #[error("{0} is unfit: {1}")]
    Variable(String, String),
    /// The host lacks something.
    #[error("cannot export traces: {0}")]
    Export(String),
}

/// Takes note of a step that has just ended. It neither waits nor fails.
pub fn record(ledger: &Ledger, step: &Step) {
    ledger.note_step(step);
    metrics::record(step);
    traces::record(step);
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
