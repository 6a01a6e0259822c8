//! Finishing what a dead agent, a cancel or too many failures have left.

use proofmill_ledger::membership::has_lease;
use proofmill_ledger::{CommitAge, DoneReason, Ledger};
use proofmill_pipeline::task::{
    FailedAttempt, Failure, Holder, Step, StepOutcome, Task, Timestamp,
};
use proofmill_scheduler::Recovery;
use proofmill_store::{Key, Result, Revision};

use crate::attempts::{log_failure, record_step, step_of};

/// Gives the revision that the task's record is known to have reached, unless it is gone.
pub(crate) async fn recover(
    ledger: &Ledger,
    key: &Key,
    what: Recovery,
) -> Result<Option<Revision>> {
    let Ledger { records, tasks, commits, .. } = ledger;
    let Some(mut task) = records.get::<Task>(key).await? else { return Ok(None) };
    match what {
        Recovery::Discard => return tasks.discard(key, DoneReason::Cancelled).await.map(|_| None),
        Recovery::Complete if commits.complete(key, &task, CommitAge::Unknown).await? => {
            return Ok(None);
        }
        Recovery::Free(holder) if !has_lease(records, &holder).await? => {
            return free(ledger, key, &task.record, &holder).await;
        }
        Recovery::GiveUp(judged) if task.revision == judged && task.record.give_up() => {
            if tasks.replace(key, &mut task).await?
                && let Some(last) = task.record.history.last()
            {
                log_failure(ledger, key, &task.record, last);
            }
        }
        Recovery::Complete | Recovery::Free(_) | Recovery::GiveUp(_) => {}
    }
    Ok(Some(task.revision))
}

async fn free(
    ledger: &Ledger,
    key: &Key,
    before: &Task,
    lost: &Holder,
) -> Result<Option<Revision>> {
    let (gpus, account) = Default::default();
    let attempt =
        FailedAttempt { host: lost.host.clone(), gpus, failure: Failure::HostLost, account };
    let mut recorded = false;
    let fail = |task: &mut Task| {
        recorded = task.record_failure(lost, &attempt, true, &ledger.routing.delivery());
        recorded
    };
    let Some(task) = ledger.tasks.change(key, fail).await? else { return Ok(None) };
    if recorded {
        log_failure(ledger, key, &task.record, &attempt);
        let step = step_of(ledger, key, before, &lost.host, Timestamp::now());
        record_step(ledger, &Step { outcome: StepOutcome::Failed(attempt.failure), ..step });
    }
    Ok(Some(task.revision))
}
