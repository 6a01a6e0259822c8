//! What a runner is given, and what it gives back.

use async_trait::async_trait;
use proofmill_artifacts::Content;
use proofmill_hwprofiles::Gpu;
use proofmill_ledger::Ledger;
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{AttemptResult, Id, Message, ResourceUsage, Trace};
use proofmill_scheduler::{SlotId, SlotState};
use proofmill_store::Result;
use tokio_util::sync::CancellationToken;

/// Runs provers in an agent's slots.
#[async_trait]
pub trait TaskRunner: Send + Sync + 'static {
    /// Makes one attempt. An error is one of the ledger's, and ends the agent.
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<RunReport>;

    /// Stops the slot's idle prover, or waits until the processes that were stuck in it are gone.
    async fn vacate(&self, slot: SlotId) -> SlotState;

    /// Whether this host has yet to run the stage's `setup`.
    fn needs_setup(&self, _stage: &Stage) -> bool {
        false
    }

    /// Makes the host ready for a stage, or says why it is not. It is called for a `setup`, and
    /// after a fault of the host.
    async fn prepare(
        &self,
        _stage: &Stage,
        _slot: SlotId,
        _gpus: &[Gpu],
        _stop: CancellationToken,
    ) -> (Result<(), String>, SlotState) {
        (Ok(()), SlotState::Nothing)
    }

    /// Fetches the input of a task that is likely to run next, and keeps it until this is dropped.
    async fn prefetch(&self, _ledger: &Ledger, _message: &Message) -> Result<()> {
        Ok(())
    }
}

/// One attempt at one task.
pub struct Assignment<'a> {
    /// Where its input is.
    pub ledger: &'a Ledger,
    /// What to run.
    pub stage: &'a Stage,
    /// The task's id.
    pub task: Id,
    /// Its input.
    pub message: &'a Message,
    /// 1 for the first.
    pub attempt: u32,
    /// Where to run it.
    pub slot: SlotId,
    /// The slot's GPUs.
    pub gpus: &'a [Gpu],
    /// The prover's place in a trace, if the task is in one.
    pub trace: Option<Trace>,
}

/// How an attempt went.
pub struct RunReport {
    /// What came of it.
    pub result: AttemptResult<ProverOutput>,
    /// What it used and said.
    pub usage: ResourceUsage,
    /// What is still in its slot.
    pub slot_state: SlotState,
    /// Whether a failure was the host's own, such as a full disk. It then costs no attempt.
    pub host_fault: bool,
}

/// A prover's result, checked and ready to be stored.
#[derive(Clone, Debug, Default)]
pub struct ProverOutput {
    /// One JSON value on one line, or any number of them from a stage that fans out.
    pub outputs: Vec<Content>,
    /// The files that go with each of them.
    pub attachments: Vec<(String, Content)>,
}
