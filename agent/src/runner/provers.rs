//! The real runner: provers in sandboxes, on watched GPUs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use futures_util::future;
use proofmill_hwprofiles::{Gpu, Health, Monitor};
use proofmill_ledger::Ledger;
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::json::JsonError;
use proofmill_pipeline::task::{AttemptResult, Failure, Message, ResourceUsage, Trace};
use proofmill_provers::{
    self as provers, Execution, Executor, LogTail, Output, Placement, ProofRequest, Stuck, Worker,
};
use proofmill_scheduler::{SlotId, SlotState};
use proofmill_store::{Error, Result};
use tokio_util::sync::CancellationToken;

use super::contract::{Assignment, ProverOutput, RunReport, TaskRunner};
use super::inputs::{Input, Inputs};
use super::{disk, files, log_snapshots};

/// Runs each task with an [`Executor`], and keeps resident provers between tasks.
pub struct Provers {
    executor: Executor,
    monitor: Monitor,
    inputs: Inputs,
    slots: Mutex<BTreeMap<SlotId, Occupant>>,
}

/// What has processes in a slot.
#[derive(Default)]
struct Occupant {
    gpus: Vec<String>,
    warm: Option<Worker>,
    stuck: Option<Stuck>,
    /// Whether its resident prover has failed since its last proof.
    in_doubt: bool,
}

impl Provers {
    /// Large payloads pass through nameless files in the folder `staging`.
    pub fn new(executor: Executor, monitor: Monitor, staging: PathBuf) -> Self {
        Self { executor, monitor, inputs: Inputs::new(staging), slots: Mutex::default() }
    }

    async fn request(&self, assignment: &Assignment<'_>) -> Result<ProofRequest> {
        let &Assignment { ledger, task, message, attempt, .. } = assignment;
        let Input { payload: input, attachments, .. } = self.inputs.take(ledger, message).await?;
        let span = task.nth(attempt.into()).as_u128() as u64;
        let untraced = Trace { id: message.lineage.origin.as_u128(), span, sampled: false };
        let traceparent = Some(assignment.trace.unwrap_or(untraced).to_string());
        let (task, block) = (task.to_string(), message.lineage.blocks.first);
        Ok(ProofRequest { task, block, attempt, traceparent, input, attachments })
    }

    /// Runs the prover once.
    async fn execute(
        &self,
        assignment: &Assignment<'_>,
        stop: CancellationToken,
    ) -> Result<RunReport> {
        let (slot, (warm, _)) = (assignment.slot, self.enter(assignment.slot, assignment.gpus));
        let unstarted = |result, warm, host_fault| {
            let (usage, slot_state) = (ResourceUsage::default(), self.settle(slot, warm, None));
            Ok(RunReport { result, usage, slot_state, host_fault })
        };
        let request = match stop.run_until_cancelled(self.request(assignment)).await {
            Some(Ok(request)) => request,
            None => return unstarted(AttemptResult::Stopped, warm, false),
            Some(Err(error)) if error.is_rollback() => return Err(error),
            Some(Err(Error::Local(cause))) => {
                return unstarted(Failure::Start(cause).into(), warm, true);
            }
            Some(Err(cause @ (Error::Damaged { .. } | Error::Collected(_)))) => {
                return unstarted(Failure::BadInput(cause.to_string()).into(), warm, false);
            }
            Some(Err(error)) => return Err(error),
        };
        let (placement, log_tail) = (placement(assignment.gpus), LogTail::default());
        let executor = self.executor.with_log_tail(log_tail.clone());
        let proving = executor.execute(assignment.stage, &placement, request, warm, stop);
        let Execution { result, usage, warm, stuck, .. } =
            log_snapshots::during(assignment, executor.agent(), &log_tail, proving).await;
        let slot_state = self.settle(slot, warm, stuck);
        let (result, host_fault) = self.check(assignment, result, &usage).await;
        self.slots().entry(slot).and_modify(|occupant| match result {
            AttemptResult::Proved(_) => occupant.in_doubt = false,
            // A permanent error is the input's fault, and says nothing of the process.
            AttemptResult::Failed { retry, .. } => occupant.in_doubt |= retry && !host_fault,
            AttemptResult::Stopped => {}
        });
        Ok(RunReport { result, usage, slot_state, host_fault })
    }

    /// Checks an output, or looks for the cause of a failure. Says whether that is the host.
    async fn check(
        &self,
        assignment: &Assignment<'_>,
        result: AttemptResult<Output>,
        usage: &ResourceUsage,
    ) -> (AttemptResult<ProverOutput>, bool) {
        let (failure, retry) = match result {
            AttemptResult::Proved(output) => {
                let staging = self.inputs.staging.clone();
                match files::pack(output, assignment.stage.fan_out, staging).await {
                    Ok(output) => return (AttemptResult::Proved(output), false),
                    Err(cause @ JsonError::Write(_)) => {
                        return (Failure::BadOutput(cause.to_string()).into(), true);
                    }
                    Err(cause) => (Failure::BadOutput(cause.to_string()), true),
                }
            }
            AttemptResult::Failed { failure, retry } => (failure, retry),
            AttemptResult::Stopped => return (AttemptResult::Stopped, false),
        };
        // A prover often dies of a bad GPU before the monitor's next look at it.
        if let Some(fault) = self.gpu_fault(assignment.gpus).await {
            return (Failure::GpuFault(fault).into(), false);
        }
        let host_fault = match failure {
            Failure::Start(_) => self.check_host(assignment.stage).await.is_err(),
            // Its scratch folder may have been emptied by now.
            _ if retry && usage.output_tail.contains(disk::FULL) => true,
            _ => disk::check(&self.inputs.staging).await.is_err(),
        };
        (AttemptResult::Failed { failure, retry }, host_fault)
    }

    async fn check_host(&self, stage: &Stage) -> Result<(), String> {
        disk::check(&self.inputs.staging).await?;
        self.executor.check(stage).await.map_err(|cause| cause.to_string())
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
        let is_in_doubt = self.slots().get(&assignment.slot).is_some_and(|it| it.in_doubt);
        let report = self.execute(&assignment, stop.clone()).await?;
        let has_failed =
            matches!(report.result, AttemptResult::Failed { .. }) && !report.host_fault;
        if !(is_in_doubt && has_failed && report.slot_state == SlotState::Warm) {
            return Ok(report);
        }
        // One CUDA error can spoil a process for good, so only the failure of a new one counts.
        tracing::warn!(
            stage = assignment.stage.name,
            "replacing a prover that has failed twice in a row"
        );
        match self.vacate(assignment.slot).await {
            SlotState::Nothing => self.execute(&assignment, stop).await,
            slot_state => Ok(RunReport { slot_state, ..report }),
        }
    }

    fn needs_setup(&self, stage: &Stage) -> bool {
        self.executor.needs_setup(stage)
    }

    async fn prepare(
        &self,
        stage: &Stage,
        slot: SlotId,
        gpus: &[Gpu],
        stop: CancellationToken,
    ) -> (Result<(), String>, SlotState) {
        let (warm, _) = self.enter(slot, gpus);
        let (result, stuck) = match self.check_host(stage).await {
            Ok(()) => self.executor.set_up(stage, &placement(gpus), stop).await,
            Err(why) => (Err(why), None),
        };
        (result, self.settle(slot, warm, stuck))
    }

    async fn prefetch(&self, ledger: &Ledger, message: &Message) -> Result<()> {
        self.inputs.prefetch(ledger, message).await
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

fn placement(gpus: &[Gpu]) -> Placement {
    let gpu =
        |Gpu { uuid, nodes, numa_node, index, .. }| provers::Gpu { uuid, nodes, numa_node, index };
    Placement { gpus: gpus.iter().cloned().map(gpu).collect() }
}
