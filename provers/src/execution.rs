//! How an attempt ended.

use std::path::PathBuf;

use proofmill_pipeline::task::{AttemptResult, Failure, ResourceUsage};
use proofmill_sandbox::Process;

use crate::{Attachments, Data};

/// How an attempt ended, and what it left. `W` is the resident prover that may stay.
#[derive(Debug)]
pub struct Execution<W> {
    /// What came of it.
    pub result: AttemptResult<Output>,
    /// What it used, and what it said.
    pub usage: ResourceUsage,
    /// The log of the process, if one ran. The file exists only if the process printed something.
    pub log: Option<PathBuf>,
    /// A resident prover that is ready for another task. It still holds its GPUs and memory.
    pub warm: Option<W>,
    /// Processes that could not be killed. Their GPUs must not be reused until they are gone.
    pub stuck: Option<Stuck>,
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

impl<W> Execution<W> {
    /// An attempt that ended before any process ran for it.
    pub(crate) fn unstarted(result: AttemptResult<Output>) -> Self {
        Self { result, usage: ResourceUsage::default(), log: None, warm: None, stuck: None }
    }

    pub(crate) fn cannot_start(cause: impl ToString) -> Self {
        Self::unstarted(Failure::Start(cause.to_string()).into())
    }
}
