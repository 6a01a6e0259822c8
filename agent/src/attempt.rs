//! One task from its claim to its result.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::OptionFuture;
use proofmill_hwprofiles::Gpu;
use proofmill_ledger::CommitAge;
use proofmill_ledger::membership::Permits;
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{
    AttemptResult, FailedAttempt, Failure, ResourceUsage, Step, Task, Timestamp,
};
use proofmill_scheduler::{SlotId, SlotState};
use proofmill_scheduler_service::{log_failure, record_step, step_of};
use proofmill_store::{Backoff, Entry, Error, Key, Result, Revision, Versioned};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::allocator::{JobEnd, RunEnd, Signal};
use crate::context::{AgentContext, JobEvent};
use crate::result_writer::ResultWriter;
use crate::runner::{Assignment, ProverOutput, RunReport};

/// The scheduler may see a task end a moment before its permit is given back.
const PERMIT_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Attempt<'a> {
    pub context: &'a AgentContext,
    pub key: &'a Key,
    /// The revision at which it was assigned.
    pub revision: Revision,
    /// The channel to the attempt whose result goes first. It closes when that has gone on.
    pub after: Option<UnboundedSender<Signal>>,
    pub stage: &'a Stage,
    pub copies: u32,
    /// Whether it tests this worker, so that a failure says nothing of the task.
    pub trial: bool,
    pub slot: SlotId,
    pub gpus: &'a [Gpu],
}

/// Hands back or completes a task that names this agent, although it has no attempt at it.
pub(crate) async fn release(context: &AgentContext, key: &Key) -> Result<JobEnd> {
    let AgentContext { ledger, me, .. } = context;
    let mut task = ledger.tasks.change(key, |task| task.hand_back(me)).await?;
    if let Some(stored) = &task
        && ledger.commits.complete(key, stored, CommitAge::Unknown).await?
    {
        task = None;
    }
    Ok(JobEnd { task: key.id, revision: task.map(|task| task.revision), run: None })
}

impl Attempt<'_> {
    /// `seen` is the task's record, if that is at hand.
    pub(crate) async fn make(
        self,
        seen: Option<Entry>,
        signals: UnboundedReceiver<Signal>,
    ) -> Result<JobEnd> {
        let AgentContext { ledger, me, .. } = self.context;
        let Some(limit) = self.stage.max_in_flight else {
            return self.claim_and_prove(seen, signals).await;
        };
        let (deadline, mut backoff) = (Instant::now() + PERMIT_WAIT, Backoff::default());
        while !Permits::acquire(&ledger.records, self.key, me, limit).await? {
            if Instant::now() >= deadline {
                return Ok(JobEnd { task: self.key.id, revision: Some(self.revision), run: None });
            }
            backoff.wait().await;
        }
        let ended = self.claim_and_prove(seen, signals).await?;
        Permits::release(&ledger.records, self.key, me).await.map(|()| ended)
    }

    async fn claim_and_prove(
        &self,
        seen: Option<Entry>,
        signals: UnboundedReceiver<Signal>,
    ) -> Result<JobEnd> {
        let AgentContext { ledger, me, .. } = self.context;
        let (key, started) = (self.key, Timestamp::now());
        let task = match self.claim(seen).await? {
            Ok(task) => task,
            Err(revision) => return Ok(JobEnd { task: key.id, revision, run: None }),
        };
        let gpus = self.gpus.iter().map(|gpu| gpu.uuid.clone()).collect();
        let mut step = Step { gpus, ..step_of(ledger, key, &task.record, &me.host, started) };
        let (revision, run) = self.prove(task, signals, &mut step).await?;
        (step.ended, step.outcome) = (Timestamp::now(), (&run.result).into());
        record_step(ledger, &step);
        Ok(JobEnd { task: key.id, revision, run: Some(run) })
    }

    /// Gives the claimed task, or else the revision that it is known to have reached.
    async fn claim(
        &self,
        seen: Option<Entry>,
    ) -> Result<Result<Versioned<Task>, Option<Revision>>> {
        let AgentContext { ledger, me, .. } = self.context;
        let seen = if seen.is_some() { seen } else { ledger.records.entry(self.key).await? };
        let Some(seen) = seen else { return Ok(Err(None)) };
        // A task that has changed since may have failed, and be another worker's to try. Only the
        // claims of its other copies are expected.
        let (claim, has_copies) = (|task: &mut Task| task.claim(me, self.copies), self.copies > 1);
        let mut task = None;
        if seen.revision == self.revision {
            task = ledger.tasks.try_change(&seen, claim).await?;
        }
        if task.is_none() && has_copies {
            task = ledger.tasks.change(self.key, claim).await?;
        }
        Ok(match task {
            Some(task) if task.record.holders().contains(me) => Ok(task),
            other => Err(Some(other.map_or(seen.revision, |task| task.revision))),
        })
    }

    /// Takes a claimed task to its end, and notes its times in `step`.
    async fn prove(
        &self,
        task: Versioned<Task>,
        mut signals: UnboundedReceiver<Signal>,
        step: &mut Step,
    ) -> Result<(Option<Revision>, RunEnd)> {
        let AgentContext { ledger, runner, .. } = self.context;
        let Self { key, stage, slot, gpus, .. } = *self;
        let (message, attempt) = (&task.record.message, task.record.failed + 1);
        let (block, trace) = (message.lineage.blocks.first, step.span.for_prover());
        tracing::debug!(block, task = %key.id, stage = stage.name, attempt, "claimed");
        let stop = CancellationToken::new();
        let assignment =
            Assignment { ledger, stage, task: key.id, message, attempt, slot, gpus, trace };
        let mut running = pin!(runner.run(assignment, stop.clone()));
        let RunReport { result, usage, slot_state, mut host_fault } = tokio::select! {
            biased;
            run = &mut running => run?,
            signal = self.interruption(&mut signals) => {
                // The task goes back at once. A prover on a lost GPU may take long to die, or never do.
                stop.cancel();
                let signal = signal?;
                step.ran = Timestamp::now();
                let result = match &signal {
                    Signal::Fail(failure) => failure.clone().into(),
                    Signal::Check | Signal::HandBack => AttemptResult::Stopped,
                };
                let (revision, run) = tokio::try_join!(self.give_up(signal), running)?;
                return Ok((revision, RunEnd { result, slot_state: run.slot_state, host_fault: false }));
            }
        };
        (step.ran, step.proving) = (Timestamp::now(), Some(usage.elapsed));
        let ended = |result, host_fault| RunEnd { result, slot_state, host_fault };

        let (failure, retry) = match result {
            AttemptResult::Stopped => {
                let revision = self.give_up(Signal::HandBack).await?;
                return Ok((revision, ended(AttemptResult::Stopped, false)));
            }
            AttemptResult::Failed { failure, retry } => (failure, retry),
            AttemptResult::Proved(output)
                if message.lineage.share.split(output.outputs.len().max(1)).is_none() =>
            {
                let why = "its fan-outs nest too deeply: their sizes multiply to more than 2^63";
                (Failure::BadOutput(why.to_owned()), false)
            }
            AttemptResult::Proved(output) => {
                match self.store(output, slot_state, task.clone(), step, signals).await {
                    Ok(revision) => {
                        tracing::info!(block, task = %key.id, stage = stage.name, "proved in {:.1?}", usage.elapsed);
                        return Ok((revision, ended(AttemptResult::Proved(()), false)));
                    }
                    Err(cause @ (Error::Local(_) | Error::Damaged { .. })) => {
                        host_fault = matches!(cause, Error::Local(_));
                        (Failure::BadOutput(cause.to_string()), true)
                    }
                    Err(error) => return Err(error),
                }
            }
        };
        let revision = self.fail(failure.clone(), retry, usage, host_fault).await?;
        Ok((revision, ended(AttemptResult::Failed { failure, retry }, host_fault)))
    }

    /// Waits for a reason to stop the prover.
    async fn interruption(&self, signals: &mut UnboundedReceiver<Signal>) -> Result<Signal> {
        let mut checking = false;
        loop {
            tokio::select! {
                biased;
                Some(signal) = signals.recv() => match signal {
                    Signal::Check => checking = true,
                    signal => return Ok(signal),
                },
                // A replay can miss a record, and half an hour of proving is not given up on a guess.
                wanted = self.is_wanted(), if checking => match wanted? {
                    true => checking = false,
                    false => return Ok(Signal::Check),
                },
                else => std::future::pending().await,
            }
        }
    }

    async fn is_wanted(&self) -> Result<bool> {
        let AgentContext { ledger, me, .. } = self.context;
        let task = ledger.records.get::<Task>(self.key).await?.map(|task| task.record);
        let Some(task) = task.filter(|it| it.wants_result_from(&me.host)) else { return Ok(false) };
        Ok(!ledger.routing.latest_forks().await?.cancelled(task.message.lineage.tip()))
    }

    async fn give_up(&self, signal: Signal) -> Result<Option<Revision>> {
        if let Signal::Fail(failure) = signal {
            return self.fail(failure, true, ResourceUsage::default(), false).await;
        }
        let AgentContext { ledger, me, .. } = self.context;
        let task = ledger.tasks.change(self.key, |task| task.hand_back(me)).await?;
        let block = task.as_ref().map(|task| task.record.message.lineage.blocks.first);
        let why = match signal {
            Signal::Check => "it was cancelled, or proved elsewhere",
            _ => "it was handed back",
        };
        tracing::info!(block, task = %self.key.id, stage = self.stage.name, "stopped: {why}");
        Ok(task.map(|task| task.revision))
    }

    async fn store(
        &self,
        output: ProverOutput,
        slot_state: SlotState,
        claimed: Versioned<Task>,
        step: &Step,
        mut signals: UnboundedReceiver<Signal>,
    ) -> Result<Option<Revision>> {
        let AgentContext { ledger, me, outbox, .. } = self.context;
        self.context.tell(JobEvent::Proved(self.key.id, slot_state));
        let trace = step.span.own;
        let writer = ResultWriter { ledger, key: self.key, stage: self.stage, holder: me, trace };
        let storing = async {
            OptionFuture::from(self.after.as_ref().map(UnboundedSender::closed)).await;
            writer.store(output.clone(), claimed, || signals.close()).await
        };
        match outbox {
            Some(outbox) => outbox.keep_during(&writer, &output, storing).await,
            None => storing.await,
        }
    }

    async fn fail(
        &self,
        failure: Failure,
        retry: bool,
        usage: ResourceUsage,
        host_fault: bool,
    ) -> Result<Option<Revision>> {
        let AgentContext { ledger, me, .. } = self.context;
        let gpus = self.gpus.iter().map(|gpu| gpu.uuid.clone()).collect();
        let attempt = FailedAttempt { host: me.host.clone(), gpus, failure, account: usage };
        let (mut excused, mut recorded) = (false, false);
        let step = |task: &mut Task| {
            let delivery = &ledger.routing.delivery();
            excused = if self.trial {
                task.hand_back(me)
            } else {
                host_fault && task.excuse(me, delivery)
            };
            recorded = !excused && task.record_failure(me, &attempt, retry, delivery);
            excused || recorded
        };
        let Some(task) = ledger.tasks.change(self.key, step).await? else { return Ok(None) };
        if recorded {
            log_failure(ledger, self.key, &task.record, &attempt);
        } else if excused {
            let (block, failure) =
                (task.record.message.lineage.blocks.first, escaped(&attempt.failure.to_string()));
            tracing::warn!(block, task = %self.key.id, stage = self.stage.name, "handed back, as the fault is this host's: {failure}");
        }
        Ok(Some(task.revision))
    }
}
