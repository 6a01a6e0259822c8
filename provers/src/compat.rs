//! The names of the first release. Nothing else in the project uses them.

#![allow(deprecated, reason = "they refer to each other")]
#![allow(missing_docs, reason = "they are hidden where they are exported")]

use std::path::PathBuf;

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{AttemptResult, Failure, ResourceUsage};
use tokio_util::sync::CancellationToken;

use crate::{Execution, Executor, LogTail, Output, Placement, Stuck, Worker};

#[doc(hidden)]
#[deprecated(note = "use `ProofRequest`")]
pub type Job = crate::ProofRequest;

#[doc(hidden)]
#[deprecated(note = "use `LogTail`")]
pub type Peephole = LogTail;

#[deprecated(note = "use `Execution`")]
#[derive(Debug)]
pub struct Attempt {
    pub outcome: Outcome,
    pub account: ResourceUsage,
    pub log: Option<PathBuf>,
    pub warm: Option<Worker>,
    pub stuck: Option<Stuck>,
}

#[deprecated(note = "use `AttemptResult`")]
#[derive(Debug)]
pub enum Outcome {
    Output(Output),
    Failed { failure: Failure, retry: bool },
    Stopped,
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        Self::Failed { failure, retry: true }
    }
}

impl Executor {
    #[doc(hidden)]
    #[deprecated(note = "use `with_log_tail`")]
    pub fn with_peephole(&self, peephole: LogTail) -> Self {
        self.with_log_tail(peephole)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `execute`")]
    pub async fn run(
        &self,
        stage: &Stage,
        placement: &Placement,
        job: Job,
        warm: Option<Worker>,
        stop: CancellationToken,
    ) -> Attempt {
        let Execution { result, usage, log, warm, stuck } =
            self.execute(stage, placement, job, warm, stop).await;
        let outcome = match result {
            AttemptResult::Proved(output) => Outcome::Output(output),
            AttemptResult::Failed { failure, retry } => Outcome::Failed { failure, retry },
            AttemptResult::Stopped => Outcome::Stopped,
        };
        Attempt { outcome, account: usage, log, warm, stuck }
    }
}
