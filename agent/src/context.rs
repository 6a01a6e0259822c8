//! What an agent's jobs have in common.

use std::sync::Arc;

use proofmill_ledger::Ledger;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{FailedAttempt, Holder, Id, State, Step, Task, Timestamp};
use proofmill_store::{Key, NONE, Result, Revision, Versioned};
use proofmill_telemetry as telemetry;
use tokio::sync::mpsc::UnboundedSender;

use crate::outbox::Outbox;
use crate::scheduler::Report;
use crate::{SlotId, SlotState, TaskRunner};

/// The lines of a failed prover's output that go in the log. The task's record keeps more.
const LINES_LOGGED: usize = 5;

pub(crate) struct AgentContext {
    pub ledger: Ledger,
    pub me: Holder,
    pub runner: Arc<dyn TaskRunner>,
    pub outbox: Option<Outbox>,
    pub events: UnboundedSender<JobEvent>,
}

/// What jobs tell their agent.
pub(crate) enum JobEvent {
    /// The task's prover has a result, which is yet to be stored.
    Proved(Id, SlotState),
    Ended(Report),
    Vacated(SlotId, SlotState),
}

impl AgentContext {
    pub(crate) fn tell(&self, event: JobEvent) {
        // An agent that no longer listens is leaving.
        _ = self.events.send(event);
    }

    pub(crate) fn record_step(&self, step: &Step) {
        self.ledger.history.add_step(step);
        telemetry::observe(step);
    }

    pub(crate) fn step_of(&self, key: &Key, task: &Task, host: &str, started: Timestamp) -> Step {
        let stage = self.ledger.pipeline().stage(&key.reader).filter(|_| key.lane == NONE);
        let class = stage.map_or(&key.lane, |stage| &stage.hardware);
        let (class, span) = (class.clone(), telemetry::span(&self.ledger, &task.message.lineage));
        Step { class, span, ..Step::of(key.id, task, &key.reader, host, started) }
    }

    /// Gives the task's revision, and whether it was this call that recorded the failure.
    pub(crate) async fn record_failure(
        &self,
        key: &Key,
        holder: &Holder,
        attempt: &FailedAttempt,
        retry: bool,
    ) -> Result<(Option<Revision>, bool)> {
        let mut recorded = false;
        let step = |task: &mut Task| {
            recorded = task.fail(holder, attempt, retry, &self.ledger.routing.delivery());
            recorded
        };
        let task = self.ledger.tasks.change(key, step).await?;
        let Some(Versioned { record: task, revision }) = task else { return Ok((None, false)) };
        if recorded {
            let (block, stage, host) =
                (task.message.lineage.blocks.first, &key.reader, &holder.host);
            let lines: Vec<_> = attempt.account.output_tail.lines().collect();
            let last = &lines[lines.len().saturating_sub(LINES_LOGGED)..];
            let said: String = last.iter().map(|it| format!("\n  | {}", escaped(it))).collect();
            let failure = escaped(&attempt.failure.to_string());
            if matches!(task.state, State::Dead(_)) {
                tracing::error!(block, task = %key.id, stage, host, "dead after attempt {}: {failure}{said}", task.failed);
            } else {
                tracing::warn!(block, task = %key.id, stage, host, "to be tried again: {failure}{said}");
            }
        }
        Ok((Some(revision), recorded))
    }
}
