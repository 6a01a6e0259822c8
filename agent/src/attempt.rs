//! One task from its claim to its result, and the chores that mend what dead agents leave.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::OptionFuture;
use proofmill_hwprofiles::Gpu;
use proofmill_ledger::store::{Entry, Revision};
use proofmill_ledger::{Ending, Error, Freshness, Key, Ledger, NONE, Result, Versioned};
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{
    Account, FailedAttempt, Failure, Holder, Id, Stamp, State, Step, StepOutcome, Task,
};
use proofmill_telemetry as telemetry;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio_util::sync::CancellationToken;

use crate::SlotId;
use crate::deliver::Delivery;
use crate::outbox::Outbox;
use crate::runner::{Assignment, Leftover, Parcel, Run, Runner, Verdict};
use crate::scheduler::{Chore, Ended, Report, Signal};

/// The lines of a failed prover's output that go in the log. Its account keeps more.
const LINES_LOGGED: usize = 5;

/// What all of an agent's jobs share.
pub(crate) struct Workshop {
    pub ledger: Ledger,
    pub me: Holder,
    pub runner: Arc<dyn Runner>,
    pub outbox: Option<Outbox>,
    pub news: UnboundedSender<News>,
}

/// What jobs tell their agent.
pub(crate) enum News {
    /// The task's prover has a result, which is yet to be stored.
    Proved(Id, Leftover),
    Ended(Report),
    Vacated(SlotId, Leftover),
}

pub(crate) struct Attempt<'a> {
    pub workshop: &'a Workshop,
    pub key: &'a Key,
    /// The line to the attempt whose result goes first. It closes when that has ended.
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
        let (Workshop { ledger, me, .. }, key, started) = (self.workshop, self.key, Stamp::now());
        let untouched = |revision| Ok(Report { task: key.id, revision, ended: Ended::Untouched });
        let seen = if seen.is_some() { seen } else { ledger.entry(key).await? };
        let Some(seen) = seen else { return untouched(None) };
        let task = match ledger.try_change(&seen, |task| task.claim(me, self.copies)).await? {
            Some(task) if task.record.holders().contains(me) => task,
            other => return untouched(Some(other.map_or(seen.revision, |task| task.revision))),
        };
        drop(seen);
        let gpus = self.gpus.iter().map(|gpu| gpu.uuid.clone()).collect();
        let mut step = Step { gpus, ..step_of(ledger, key, &task.record, me, started) };
        let report = self.prove(task, signals, &mut step).await?;
        telemetry::record(ledger, &Step { ended: Stamp::now(), ..step });
        Ok(report)
    }

    /// Takes a claimed task to its outcome, and notes in `step` how that went.
    async fn prove(
        &self,
        task: Versioned<Task>,
        mut signals: UnboundedReceiver<Signal>,
        step: &mut Step,
    ) -> Result<Report> {
        let Workshop { ledger, runner, .. } = self.workshop;
        let (key, stage) = (self.key, self.stage);
        let report = |revision, ended| Ok(Report { task: key.id, revision, ended });
        let (message, attempt) = (&task.record.message, task.record.failed + 1);
        let block = message.lineage.blocks.first;
        tracing::debug!(block, task = %key.id, stage = stage.name, attempt, "claimed");
        let stop = CancellationToken::new();
        let assignment = Assignment {
            ledger,
            stage,
            task: key.id,
            message,
            attempt,
            slot: self.slot,
            gpus: self.gpus,
            trace: step.span.for_prover(),
        };
        let mut running = pin!(runner.run(assignment, stop.clone()));
        let Run { verdict, account, leftover } = tokio::select! {
            biased;
            run = &mut running => run?,
            signal = self.interruption(&mut signals) => {
                // The task goes back at once. A prover on a lost GPU may take long to die, or never do.
                stop.cancel();
                let signal = signal?;
                step.ran = Stamp::now();
                if let Signal::Fail(failure) = &signal {
                    step.outcome = StepOutcome::Failed(failure.clone());
                }
                let (revision, run) = tokio::try_join!(self.give_up(signal), running)?;
                return report(revision, Ended::Stopped(run.leftover));
            }
        };
        (step.ran, step.proving) = (Stamp::now(), Some(account.elapsed));

        let (failure, retry) = match verdict {
            Verdict::Stopped => {
                return report(self.give_up(Signal::HandBack).await?, Ended::Stopped(leftover));
            }
            Verdict::Failed { failure, retry } => (failure, retry),
            Verdict::Proved(parcel)
                if message.lineage.share.split(parcel.outputs.len().max(1)).is_none() =>
            {
                (
                    Failure::BadOutput(
                        "its fan-outs nest too deeply: their sizes multiply to more than 2^63"
                            .to_owned(),
                    ),
                    false,
                )
            }
            Verdict::Proved(parcel) => {
                match self.deliver(parcel, leftover, task.clone(), step).await {
                    Ok(revision) => {
                        tracing::info!(block, task = %key.id, stage = stage.name, "proved in {:.1?}", account.elapsed);
                        step.outcome = StepOutcome::Proved;
                        return report(revision, Ended::Proved(leftover));
                    }
                    Err(cause @ (Error::Local(_) | Error::Damaged { .. })) => {
                        (Failure::BadOutput(cause.to_string()), true)
                    }
                    Err(error) => return Err(error),
                }
            }
        };
        let blameless = !retry || matches!(failure, Failure::GpuFault(_) | Failure::BadInput(_));
        step.outcome = StepOutcome::Failed(failure.clone());
        let revision = self.fail(failure, retry, account).await?;
        report(revision, if blameless { Ended::Stopped(leftover) } else { Ended::Failed(leftover) })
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
        let Workshop { ledger, me, .. } = self.workshop;
        let Some(Versioned { record: task, .. }) = ledger.get::<Task>(self.key).await? else {
            return Ok(false);
        };
        Ok(task.wants_result_from(&me.host)
            && !ledger.current_forks().await?.cancelled(task.message.lineage.tip()))
    }

    async fn give_up(&self, signal: Signal) -> Result<Option<Revision>> {
        if let Signal::Fail(failure) = signal {
            return self.fail(failure, true, Account::default()).await;
        }
        let Workshop { ledger, me, .. } = self.workshop;
        let task = ledger.change(self.key, |task| task.hand_back(me)).await?;
        let block = task.as_ref().map(|task| task.record.message.lineage.blocks.first);
        let why = if matches!(signal, Signal::Check) {
            "it was cancelled, or proved elsewhere"
        } else {
            "it was handed back"
        };
        tracing::info!(block, task = %self.key.id, stage = self.stage.name, "stopped: {why}");
        Ok(task.map(|task| task.revision))
    }

    async fn deliver(
        &self,
        parcel: Parcel,
        leftover: Leftover,
        claimed: Versioned<Task>,
        step: &Step,
    ) -> Result<Option<Revision>> {
        let Workshop { ledger, me, outbox, .. } = self.workshop;
        self.workshop.tell(News::Proved(self.key.id, leftover));
        let trace = step.span.own;
        let delivery = Delivery { ledger, key: self.key, stage: self.stage, holder: me, trace };
        let storing = async {
            OptionFuture::from(self.after.as_ref().map(UnboundedSender::closed)).await;
            delivery.store(parcel.clone(), claimed).await
        };
        match outbox {
            Some(outbox) => outbox.keep_during(&delivery, &parcel, storing).await,
            None => storing.await,
        }
    }

    async fn fail(
        &self,
        failure: Failure,
        retry: bool,
        account: Account,
    ) -> Result<Option<Revision>> {
        let Workshop { ledger, me, .. } = self.workshop;
        let gpus = self.gpus.iter().map(|gpu| gpu.uuid.clone()).collect();
        let attempt = FailedAttempt { host: me.host.clone(), gpus, failure, account };
        Ok(record_failure(ledger, self.key, me, &attempt, retry).await?.0)
    }
}

impl Workshop {
    pub(crate) fn tell(&self, news: News) {
        // An agent that no longer listens is leaving.
        _ = self.news.send(news);
    }

    pub(crate) async fn chore(&self, key: &Key, chore: Chore) -> Result<Report> {
        let ledger = &self.ledger;
        let report = |revision, ended| Ok(Report { task: key.id, revision, ended });
        let Some(task) = ledger.get::<Task>(key).await? else {
            return report(None, Ended::Untouched);
        };
        let revision = match chore {
            Chore::Discard => ledger.discard(key, Ending::Cancelled).await.map(|_| None)?,
            Chore::Complete if ledger.complete(key, &task, Freshness::Unknown).await? => None,
            Chore::Free(holder) if holder == self.me => {
                ledger.change(key, |task| task.hand_back(&holder)).await?.map(|task| task.revision)
            }
            Chore::Free(holder) if !ledger.has_lease(&holder).await? => {
                let (host, failure) = (holder.host.clone(), Failure::HostLost);
                let attempt =
                    FailedAttempt { host, gpus: Vec::new(), failure, account: Account::default() };
                let (revision, recorded) =
                    record_failure(ledger, key, &holder, &attempt, true).await?;
                if recorded {
                    let step = step_of(ledger, key, &task.record, &holder, Stamp::now());
                    let outcome = StepOutcome::Failed(attempt.failure);
                    telemetry::record(ledger, &Step { outcome, ..step });
                }
                revision
            }
            Chore::Complete | Chore::Free(_) => {
                return report(Some(task.revision), Ended::Untouched);
            }
        };
        report(revision, Ended::Mended)
    }
}

fn step_of(ledger: &Ledger, key: &Key, task: &Task, holder: &Holder, started: Stamp) -> Step {
    let stage = ledger.pipeline().stage(&key.reader).filter(|_| key.lane == NONE);
    let class = stage.map_or(&key.lane, |stage| &stage.hardware);
    let (class, span) = (class.clone(), telemetry::span(ledger, &task.message.lineage));
    Step { class, span, ..Step::of(key.id, task, &key.reader, &holder.host, started) }
}

/// Gives the task's revision, and whether it was this call that recorded the failure.
async fn record_failure(
    ledger: &Ledger,
    key: &Key,
    holder: &Holder,
    attempt: &FailedAttempt,
    retry: bool,
) -> Result<(Option<Revision>, bool)> {
    let mut recorded = false;
    let step = |task: &mut Task| {
        recorded = task.fail(holder, attempt, retry, &ledger.delivery());
        recorded
    };
    let Some(Versioned { record: task, revision }) = ledger.change(key, step).await? else {
        return Ok((None, false));
    };
    if recorded {
        let (block, stage, host) = (task.message.lineage.blocks.first, &key.reader, &holder.host);
        let lines: Vec<_> = attempt.account.output_tail.lines().collect();
        let said: String = lines[lines.len().saturating_sub(LINES_LOGGED)..]
            .iter()
            .map(|line| format!("\n  | {}", escaped(line)))
            .collect();
        let failure = escaped(&attempt.failure.to_string());
        match task.state {
            State::Dead(_) => {
                tracing::error!(block, task = %key.id, stage, host, "dead after attempt {}: {failure}{said}", task.failed)
            }
            _ => {
                tracing::warn!(block, task = %key.id, stage, host, "to be tried again: {failure}{said}")
            }
        }
    }
    Ok((Some(revision), recorded))
}
