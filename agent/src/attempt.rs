//! One task from its claim to its result.

use std::pin::pin;

use futures_util::future::OptionFuture;
use proofmill_hwprofiles::Gpu;
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{
    AttemptResult, FailedAttempt, Failure, ResourceUsage, Step, Task, Timestamp,
};
use proofmill_store::{Entry, Error, Key, Result, Revision, Versioned};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio_util::sync::CancellationToken;

use crate::context::{AgentContext, JobEvent};
use crate::result_writer::ResultWriter;
use crate::scheduler::{JobEnd, Report, Signal};
use crate::{Assignment, ProverOutput, RunReport, SlotId, SlotState};

pub(crate) struct Attempt<'a> {
    pub context: &'a AgentContext,
    pub key: &'a Key,
    /// The channel to the attempt whose result goes first. It closes when that has ended.
    pub after: Option<UnboundedSender<Signal>>,
    pub stage: &'a Stage,
    pub copies: u32,
    pub slot: SlotId,
    pub gpus: &'a [Gpu],
}

impl Attempt<'_> {
    /// `seen` is the task's record, if that is at hand.
    pub(crate) async fn make(
        self,
        seen: Option<Entry>,
        signals: UnboundedReceiver<Signal>,
    ) -> Result<Report> {
        let AgentContext { ledger, me, .. } = self.context;
        let (key, started) = (self.key, Timestamp::now());
        let untouched = |revision| Ok(Report { task: key.id, revision, end: JobEnd::Untouched });
        let seen = if seen.is_some() { seen } else { ledger.records.entry(key).await? };
        let Some(seen) = seen else { return untouched(None) };
        let task = match ledger.tasks.try_change(&seen, |task| task.claim(me, self.copies)).await? {
            Some(task) if task.record.holders().contains(me) => task,
            other => return untouched(Some(other.map_or(seen.revision, |task| task.revision))),
        };
        drop(seen);
        let gpus = self.gpus.iter().map(|gpu| gpu.uuid.clone()).collect();
        let mut step = Step { gpus, ..self.context.step_of(key, &task.record, &me.host, started) };
        let (revision, result, slot_state) = self.prove(task, signals, &mut step).await?;
        (step.ended, step.outcome) = (Timestamp::now(), (&result).into());
        self.context.record_step(&step);
        Ok(Report { task: key.id, revision, end: JobEnd::Attempted(result, slot_state) })
    }

    /// Takes a claimed task to its end, and notes its times in `step`.
    async fn prove(
        &self,
        task: Versioned<Task>,
        mut signals: UnboundedReceiver<Signal>,
        step: &mut Step,
    ) -> Result<(Option<Revision>, AttemptResult<()>, SlotState)> {
        let AgentContext { ledger, runner, .. } = self.context;
        let Self { key, stage, slot, gpus, .. } = *self;
        let (message, attempt) = (&task.record.message, task.record.failed + 1);
        let (block, trace) = (message.lineage.blocks.first, step.span.for_prover());
        tracing::debug!(block, task = %key.id, stage = stage.name, attempt, "claimed");
        let stop = CancellationToken::new();
        let assignment =
            Assignment { ledger, stage, task: key.id, message, attempt, slot, gpus, trace };
        let mut running = pin!(runner.run(assignment, stop.clone()));
        let RunReport { result, usage, slot_state } = tokio::select! {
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
                return Ok((revision, result, run.slot_state));
            }
        };
        (step.ran, step.proving) = (Timestamp::now(), Some(usage.elapsed));

        let (failure, retry) = match result {
            AttemptResult::Stopped => {
                let revision = self.give_up(Signal::HandBack).await?;
                return Ok((revision, AttemptResult::Stopped, slot_state));
            }
            AttemptResult::Failed { failure, retry } => (failure, retry),
            AttemptResult::Proved(output)
                if message.lineage.share.split(output.outputs.len().max(1)).is_none() =>
            {
                let why = "its fan-outs nest too deeply: their sizes multiply to more than 2^63";
                (Failure::BadOutput(why.to_owned()), false)
            }
            AttemptResult::Proved(output) => {
                match self.store(output, slot_state, task.clone(), step).await {
                    Ok(revision) => {
                        tracing::info!(block, task = %key.id, stage = stage.name, "proved in {:.1?}", usage.elapsed);
                        return Ok((revision, AttemptResult::Proved(()), slot_state));
                    }
                    Err(cause @ (Error::Local(_) | Error::Damaged { .. })) => {
                        (Failure::BadOutput(cause.to_string()), true)
                    }
                    Err(error) => return Err(error),
                }
            }
        };
        let revision = self.fail(failure.clone(), retry, usage).await?;
        Ok((revision, AttemptResult::Failed { failure, retry }, slot_state))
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
            return self.fail(failure, true, ResourceUsage::default()).await;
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
    ) -> Result<Option<Revision>> {
        let AgentContext { ledger, me, outbox, .. } = self.context;
        self.context.tell(JobEvent::Proved(self.key.id, slot_state));
        let trace = step.span.own;
        let writer = ResultWriter { ledger, key: self.key, stage: self.stage, holder: me, trace };
        let storing = async {
            OptionFuture::from(self.after.as_ref().map(UnboundedSender::closed)).await;
            writer.store(output.clone(), claimed).await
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
    ) -> Result<Option<Revision>> {
        let me = &self.context.me;
        let gpus = self.gpus.iter().map(|gpu| gpu.uuid.clone()).collect();
        let attempt = FailedAttempt { host: me.host.clone(), gpus, failure, account: usage };
        Ok(self.context.record_failure(self.key, me, &attempt, retry).await?.0)
    }
}
