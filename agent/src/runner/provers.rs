//! The real runner: provers in sandboxes, on watched GPUs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use futures_util::future;
use proofmill_artifacts::Content;
use proofmill_hwprofiles::{Gpu, Health, Monitor};
use proofmill_pipeline::task::{Attachment, AttemptResult, Failure, ResourceUsage, Trace};
use proofmill_provers::{
    self as provers, Execution, Executor, InvalidName, LogTail, Output, Placement, ProofRequest,
    Stuck, Worker,
};
use proofmill_store::{Error, Result};
use tokio_util::sync::CancellationToken;

use super::{files, log_snapshots};
use crate::{Assignment, ProverOutput, RunReport, SlotId, SlotState, TaskRunner};

/// Runs each task with an [`Executor`], and keeps resident provers between tasks.
pub struct Provers {
    executor: Executor,
    monitor: Monitor,
    staging: PathBuf,
    slots: Mutex<BTreeMap<SlotId, Occupant>>,
}

/// What has processes in a slot.
#[derive(Default)]
struct Occupant {
    gpus: Vec<String>,
    warm: Option<Worker>,
    stuck: Option<Stuck>,
}

impl Provers {
    /// Large payloads pass through nameless files in the folder `staging`.
    pub fn new(executor: Executor, monitor: Monitor, staging: PathBuf) -> Self {
        Self { executor, monitor, staging, slots: Mutex::default() }
    }

    async fn request(&self, assignment: &Assignment<'_>) -> Result<ProofRequest> {
        let &Assignment { ledger, task, message, attempt, .. } = assignment;
        let unfit = |cause: String| Error::Damaged { what: "the message".to_owned(), cause };
        let payload =
            message.payload.as_ref().ok_or_else(|| unfit("it has no payload".to_owned()))?;
        let input = files::fetch(ledger, payload.into(), &self.staging).await?;
        let mut attachments = BTreeMap::new();
        for Attachment { name, blob } in &message.attachments {
            let name = name.parse().map_err(|cause: InvalidName| unfit(cause.to_string()))?;
            let content = Content::Stored(blob.clone());
            attachments.insert(name, files::fetch(ledger, content, &self.staging).await?);
        }
        let span = task.nth(attempt.into()).as_u128() as u64;
        let untraced = Trace { id: message.lineage.origin.as_u128(), span, sampled: false };
        let traceparent = Some(assignment.trace.unwrap_or(untraced).to_string());
        let (task, block) = (task.to_string(), message.lineage.blocks.first);
        Ok(ProofRequest { task, block, attempt, traceparent, input, attachments })
    }

    async fn check(
        &self,
        assignment: &Assignment<'_>,
        result: AttemptResult<Output>,
    ) -> AttemptResult<ProverOutput> {
        match result {
            AttemptResult::Proved(output) => {
                match files::pack(output, assignment.stage.fan_out, self.staging.clone()).await {
                    Ok(output) => AttemptResult::Proved(output),
                    Err(failure) => failure.into(),
                }
            }
            // A prover often dies of a bad GPU before the monitor's next look at it.
            AttemptResult::Failed { failure, retry } => match self.gpu_fault(assignment.gpus).await
            {
                Some(fault) => Failure::GpuFault(fault).into(),
                None => AttemptResult::Failed { failure, retry },
            },
            AttemptResult::Stopped => AttemptResult::Stopped,
        }
    }

    async fn gpu_fault(&self, gpus: &[Gpu]) -> Option<String> {
        let healths = future::join_all(gpus.iter().map(|gpu| self.monitor.check(&gpu.uuid))).await;
        healths.into_iter().find_map(|health| match health {
            Health::SetAside(reason) => Some(reason),
            Health::Well | Health::Paused(_) => None,
        })
    }

    /// Notes what is in a slot now, and tells the monitor, to which any other process is foreign.
    fn settle(&self, slot: SlotId, warm: Option<Worker>, stuck: Option<Stuck>) -> SlotState {
        let slot_state = match (&warm, &stuck) {
            (_, Some(_)) => SlotState::Stuck,
            (Some(_), None) => SlotState::Warm,
            (None, None) => SlotState::Nothing,
        };
        let mut slots = self.slots();
        if let Some(occupant) = slots.remove(&slot).filter(|_| slot_state != SlotState::Nothing) {
            slots.insert(slot, Occupant { warm, stuck, ..occupant });
        }
        self.announce(&slots);
        slot_state
    }

    /// Takes what is in a slot, and counts `gpus` as occupied until the slot is settled.
    fn enter(&self, slot: SlotId, gpus: &[Gpu]) -> (Option<Worker>, Option<Stuck>) {
        let mut slots = self.slots();
        let occupant = slots.entry(slot).or_insert_with(|| Occupant {
            gpus: gpus.iter().map(|gpu| gpu.uuid.clone()).collect(),
            ..Occupant::default()
        });
        let taken = (occupant.warm.take(), occupant.stuck.take());
        self.announce(&slots);
        taken
    }

    fn announce(&self, slots: &BTreeMap<SlotId, Occupant>) {
        self.monitor.set_occupied(slots.values().flat_map(|occupant| &occupant.gpus));
    }

    fn slots(&self) -> MutexGuard<'_, BTreeMap<SlotId, Occupant>> {
        self.slots.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[async_trait]
impl TaskRunner for Provers {
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<RunReport> {
        let (slot, (warm, _)) = (assignment.slot, self.enter(assignment.slot, assignment.gpus));
        let unstarted = |result, warm| {
            let slot_state = self.settle(slot, warm, None);
            Ok(RunReport { result, usage: ResourceUsage::default(), slot_state })
        };
        let request = match stop.run_until_cancelled(self.request(&assignment)).await {
            Some(Ok(request)) => request,
            None => return unstarted(AttemptResult::Stopped, warm),
            Some(Err(Error::Local(cause))) => return unstarted(Failure::Start(cause).into(), warm),
            Some(Err(cause @ (Error::Damaged { .. } | Error::Collected(_)))) => {
                return unstarted(Failure::BadInput(cause.to_string()).into(), warm);
            }
            Some(Err(error)) => return Err(error),
        };
        let gpus = assignment.gpus.iter().cloned();
        let gpus = gpus.map(|Gpu { uuid, nodes, numa_node, index, .. }| provers::Gpu {
            uuid,
            nodes,
            numa_node,
            index,
        });
        let placement = Placement { gpus: gpus.collect() };
        let log_tail = LogTail::default();
        let executor = self.executor.with_log_tail(log_tail.clone());
        let proving = executor.execute(assignment.stage, &placement, request, warm, stop);
        let Execution { result, usage, warm, stuck, .. } =
            log_snapshots::during(&assignment, executor.agent(), &log_tail, proving).await;
        let slot_state = self.settle(slot, warm, stuck);
        Ok(RunReport { result: self.check(&assignment, result).await, usage, slot_state })
    }

    async fn vacate(&self, slot: SlotId) -> SlotState {
        let stuck = match self.enter(slot, &[]) {
            (Some(worker), _) => worker.stop().await.err(),
            (None, Some(stuck)) => {
                tracing::error!(
                    "a prover's processes outlast SIGKILL; what they hold is not used until they are gone"
                );
                stuck.gone().await;
                None
            }
            (None, None) => None,
        };
        self.settle(slot, None, stuck)
    }
}
