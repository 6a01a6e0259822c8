//! What a runner is given, and what it gives back.

use async_trait::async_trait;
use proofmill_artifacts::Content;
use proofmill_hwprofiles::Gpu;
use proofmill_ledger::Ledger;
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{AttemptResult, Id, Message, ResourceUsage, Trace};
use proofmill_store::Result;
use tokio_util::sync::CancellationToken;

use crate::slots::{SlotId, SlotState};

/// Runs provers in an agent's slots.
#[async_trait]
pub trait TaskRunner: Send + Sync + 'static {
    /// Makes one attempt. An error is one of the ledger's, and ends the agent.
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<RunReport>;

    /// Stops the slot's idle prover, or waits until the processes that were stuck in it are gone.
    async fn vacate(&self, slot: SlotId) -> SlotState;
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
}

/// A prover's result, checked and ready to be stored.
#[derive(Clone, Debug, Default)]
pub struct ProverOutput {
    /// One JSON value on one line, or any number of them from a stage that fans out.
    pub outputs: Vec<Content>,
    /// The files that go with each of them.
    pub attachments: Vec<(String, Content)>,
}
