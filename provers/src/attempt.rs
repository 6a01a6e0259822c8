//! How a job ended.

use std::path::PathBuf;

use proofmill_pipeline::task::{Account, Failure};
use proofmill_sandbox::Process;

use crate::{Attachments, Data, Worker};

/// How a job ended, and what it left.
#[derive(Debug)]
pub struct Attempt {
    /// What came of it.
    pub outcome: Outcome,
    /// What it used, and what it said.
    pub account: Account,
    /// The log of the process, if one ran. The file exists only if the process printed something.
    pub log: Option<PathBuf>,
    /// A resident prover that is ready for another task. It still holds its GPUs and memory.
    pub warm: Option<Worker>,
    /// Processes that could not be killed. Their GPUs must not be reused until they are gone.
    pub stuck: Option<Stuck>,
}

/// What came of a job.
#[derive(Debug)]
pub enum Outcome {
    /// The prover says that it succeeded.
    Output(Output),
    /// The attempt failed.
    Failed {
        /// How.
        failure: Failure,
        /// False if the prover or its stage says that no attempt can succeed.
        retry: bool,
    },
    /// The caller stopped it.
    Stopped,
}

/// What a prover made.
#[derive(Debug)]
pub struct Output {
    /// As the prover wrote it. Nothing has checked that it is JSON.
    pub payload: Data,
    /// The files that it attached.
    pub attachments: Attachments,
}

/// Processes that outlast SIGKILL, as when a GPU falls off the bus.
#[derive(Debug)]
pub struct Stuck(pub(crate) Box<Process>);

impl Stuck {
    /// Waits until they are gone, which may be never.
    pub async fn gone(self) {
        self.0.gone().await;
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        Self::Failed { failure, retry: true }
    }
}

impl Attempt {
    /// An attempt that ended before any process ran for it.
    pub(crate) fn unstarted(outcome: Outcome) -> Self {
        Self { outcome, account: Account::default(), log: None, warm: None, stuck: None }
    }

    pub(crate) fn cannot_start(cause: impl ToString) -> Self {
        Self::unstarted(Failure::Start(cause.to_string()).into())
    }
}
