//! Telling operators how an attempt went. The scheduler does so for those whose agents cannot.

use proofmill_ledger::Ledger;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{FailedAttempt, State, Step, Task, Timestamp};
use proofmill_store::{Key, NONE};
use proofmill_telemetry as telemetry;

/// The lines of a failed prover's output that go in the log. The task's record keeps more.
const LINES_LOGGED: usize = 5;

/// A step of `task` that `host` picked up at `started`.
pub fn step_of(ledger: &Ledger, key: &Key, task: &Task, host: &str, started: Timestamp) -> Step {
    let stage = ledger.pipeline().stage(&key.reader).filter(|_| key.lane == NONE);
    let class = stage.map_or(&key.lane, |stage| &stage.hardware);
    let (class, span) = (class.clone(), telemetry::span(ledger, &task.message.lineage));
    Step { class, span, ..Step::of(key.id, task, &key.reader, host, started) }
}

/// Adds a step that has ended to the history, the metrics and the traces.
pub fn record_step(ledger: &Ledger, step: &Step) {
    ledger.history.add_step(step);
    telemetry::observe(step);
}

/// Logs a failure that has left the task as it is now.
pub fn log_failure(ledger: &Ledger, key: &Key, task: &Task, attempt: &FailedAttempt) {
    let (block, stage, host) = (task.message.lineage.blocks.first, &key.reader, &attempt.host);
    let lines: Vec<_> = attempt.account.output_tail.lines().collect();
    let last = &lines[lines.len().saturating_sub(LINES_LOGGED)..];
    let said: String = last.iter().map(|it| format!("\n  | {}", escaped(it))).collect();
    let (failure, failed) = (escaped(&attempt.failure.to_string()), task.failed);
    if matches!(task.state, State::Dead(_)) {
        tracing::error!(block, task = %key.id, stage, host, "dead after attempt {failed}: {failure}{said}");
    } else if failed >= ledger.routing.delivery().max_attempts {
        tracing::warn!(block, task = %key.id, stage, host, "attempt {failed} failed: {failure}{said}");
    } else {
        tracing::warn!(block, task = %key.id, stage, host, "to be tried again: {failure}{said}");
    }
}
