//! How an attempt went.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What an attempt used, and what it said.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResourceUsage {
    /// From the prover's start to its end.
    pub elapsed: Duration,
    /// The most memory it held, in bytes, where the host can tell.
    pub peak_memory: Option<u64>,
    /// The CPU time it used, where the host can tell.
    pub cpu_time: Option<Duration>,
    /// The end of its standard output and error. Escape it before showing it.
    pub output_tail: String,
}

/// Every way in which an attempt can fail.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Failure {
    /// The prover exited with this code.
    #[error("the prover exited with code {0}")]
    Exit(i32),
    /// The prover was ended by this signal.
    #[error("the prover was killed by signal {0}")]
    Signal(i32),
    /// The kernel killed the prover for want of memory.
    #[error("the prover ran out of memory")]
    OutOfMemory,
    /// The stage's `timeout` passed.
    #[error("the prover timed out after {0:?}")]
    Timeout(Duration),
    /// The prover, or the stage's `setup`, could not be started or did not get ready.
    #[error("the prover did not start: {0}")]
    Start(String),
    /// A resident prover reported an error, or its `verify` refused the proof.
    #[error("the prover failed: {0}")]
    Reported(String),
    /// The output is missing, or is not what the stage must produce.
    #[error("bad output: {0}")]
    BadOutput(String),
    /// The stored input is missing or damaged.
    #[error("bad input: {0}")]
    BadInput(String),
    /// The driver blamed the prover for this Xid.
    #[error("the prover caused GPU error Xid {0}")]
    Xid(u64),
    /// Its GPU went bad, as did too many others under the same task for that to be chance.
    #[error("its GPU failed: {0}")]
    GpuFault(String),
    /// The host fell silent, or its agent was restarted.
    #[error("its host was lost")]
    HostLost,
}

/// How an attempt ended. `T` is its result, in whichever form it has reached.
#[derive(Clone, Debug)]
pub enum AttemptResult<T> {
    /// With a result.
    Proved(T),
    /// Without one.
    Failed {
        /// Why.
        failure: Failure,
        /// Whether another attempt could succeed.
        retry: bool,
    },
    /// It was told to stop.
    Stopped,
}

impl<T> From<Failure> for AttemptResult<T> {
    fn from(failure: Failure) -> Self {
        Self::Failed { failure, retry: true }
    }
}
