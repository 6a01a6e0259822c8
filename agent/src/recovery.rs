//! Finishing what a dead agent or a cancel has left.

use proofmill_ledger::membership::has_lease;
use proofmill_ledger::{CommitAge, DoneReason, Ledger};
use proofmill_pipeline::task::{FailedAttempt, Failure, Step, StepOutcome, Task, Timestamp};
use proofmill_store::{Key, Result};

use crate::context::AgentContext;
use crate::scheduler::{JobEnd, Recovery, Report};

pub(crate) async fn recover(context: &AgentContext, key: &Key, what: Recovery) -> Result<Report> {
    let Ledger { records, tasks, commits, .. } = &context.ledger;
    let report = |revision, end| Ok(Report { task: key.id, revision, end });
    let Some(task) = records.get::<Task>(key).await? else {
        return report(None, JobEnd::Untouched);
    };
    let revision = match what {
        Recovery::Discard => tasks.discard(key, DoneReason::Cancelled).await.map(|_| None)?,
        Recovery::Complete if commits.complete(key, &task, CommitAge::Unknown).await? => None,
        Recovery::Free(holder) if holder == context.me => {
            tasks.change(key, |task| task.hand_back(&holder)).await?.map(|task| task.revision)
        }
        Recovery::Free(holder) if !has_lease(records, &holder).await? => {
            let (host, failure) = (holder.host.clone(), Failure::HostLost);
            let (gpus, account) = Default::default();
            let attempt = FailedAttempt { host, gpus, failure, account };
            let (revision, recorded) = context.record_failure(key, &holder, &attempt, true).await?;
            if recorded {
                let step = context.step_of(key, &task.record, &holder.host, Timestamp::now());
                let outcome = StepOutcome::Failed(attempt.failure);
                context.record_step(&Step { outcome, ..step });
            }
            revision
        }
        Recovery::Complete | Recovery::Free(_) => {
            return report(Some(task.revision), JobEnd::Untouched);
        }
    };
    report(revision, JobEnd::Recovered)
}
