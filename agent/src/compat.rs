//! The names of the first release. Nothing else in the project uses them.

#![allow(deprecated, reason = "they refer to each other")]
#![allow(missing_docs, reason = "they are hidden where they are exported")]

use crate::{
    Agent, Assignment, Config, HostInfo, ProverOutput, Provers, RunReport, SlotId, SlotState,
    TaskRunner,
};
use async_trait::async_trait;
use proofmill_ledger::Ledger;
use proofmill_pipeline::task::{AttemptResult, Failure, ResourceUsage};
use proofmill_store::Result;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

#[doc(hidden)]
#[deprecated(note = "use `HostInfo`")]
pub type Advert = HostInfo;

#[doc(hidden)]
#[deprecated(note = "use `ProverOutput`")]
pub type Parcel = ProverOutput;

#[doc(hidden)]
#[deprecated(note = "use `SlotState`")]
pub use crate::SlotState as Leftover;

#[doc(hidden)]
#[deprecated(note = "use `Unschedulable`")]
pub use crate::Unschedulable as Misfit;

#[deprecated(note = "use `AttemptResult`")]
pub enum Verdict {
    Proved(ProverOutput),
    Failed { failure: Failure, retry: bool },
    Stopped,
}

#[deprecated(note = "use `RunReport`")]
pub struct Run {
    pub verdict: Verdict,
    pub account: ResourceUsage,
    pub leftover: SlotState,
}

#[doc(hidden)]
#[deprecated(note = "use `TaskRunner`")]
#[async_trait]
pub trait Runner: Send + Sync + 'static {
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<Run>;
    async fn vacate(&self, slot: SlotId) -> SlotState;
}

#[async_trait]
impl Runner for Provers {
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<Run> {
        let RunReport { result, usage, slot_state, .. } =
            TaskRunner::run(self, assignment, stop).await?;
        let verdict = match result {
            AttemptResult::Proved(output) => Verdict::Proved(output),
            AttemptResult::Failed { failure, retry } => Verdict::Failed { failure, retry },
            AttemptResult::Stopped => Verdict::Stopped,
        };
        Ok(Run { verdict, account: usage, leftover: slot_state })
    }

    async fn vacate(&self, slot: SlotId) -> SlotState {
        TaskRunner::vacate(self, slot).await
    }
}

struct Adapter(Arc<dyn Runner>);

#[async_trait]
impl TaskRunner for Adapter {
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<RunReport> {
        let Run { verdict, account, leftover } = self.0.run(assignment, stop).await?;
        let result = match verdict {
            Verdict::Proved(output) => AttemptResult::Proved(output),
            Verdict::Failed { failure, retry } => AttemptResult::Failed { failure, retry },
            Verdict::Stopped => AttemptResult::Stopped,
        };
        Ok(RunReport { result, usage: account, slot_state: leftover, host_fault: false })
    }

    async fn vacate(&self, slot: SlotId) -> SlotState {
        self.0.vacate(slot).await
    }
}

impl Agent {
    #[doc(hidden)]
    #[deprecated(note = "use `start`")]
    pub async fn join(ledger: Ledger, config: Config, runner: Arc<dyn Runner>) -> Result<Self> {
        Self::start(ledger, config, Arc::new(Adapter(runner))).await
    }
}
