//! Turning a plan into a stored decision.

use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_artifacts::{Content, Owner};
use proofmill_ledger::{CommitAge, Ledger};
use proofmill_pipeline::task::{
    Attachment, Blob, Commit, Forks, Id, Lineage, MAX_ATTACHMENTS, Message, State, Step,
    StepOutcome, Task, Timestamp,
};
use proofmill_store::{Error, Key, Kind, Result, Versioned};
use proofmill_telemetry as telemetry;
use proofmill_telemetry::LeftOut;
use tokio::time::Instant;

use crate::barrier::{self, Barrier, Decision, IN_FLIGHT};
use crate::planner::Plan;
use crate::strategy::Emission;

struct Draft<'a> {
    ledger: &'a Ledger,
    collector: &'a str,
    plan: &'a Plan,
    owner: Owner,
    uploads: Vec<Blob>,
    host: &'a str,
    started: Timestamp,
    /// One for each output.
    steps: Vec<Step>,
}

/// Makes the decision and applies it, unless the group has changed since it was planned.
pub(crate) async fn decide(ledger: &Ledger, host: &str, key: &Key, plan: &Plan) -> Result<()> {
    let members: Vec<_> =
        plan.emissions.iter().flat_map(|emission| emission.members.clone()).collect();
    let id = plan.progress.commit(key.id);
    let owner = if plan.closes {
        Owner::Record(key.id)
    } else {
        Owner::Decision { record: key.id, handoff: id }
    };
    let (collector, started) = (key.reader.as_str(), Timestamp::now());
    let (uploads, steps) = Default::default();
    let mut draft = Draft { ledger, collector, plan, owner, uploads, host, started, steps };
    match draft.outputs(id, members.clone()).await {
        Ok(Some(outputs)) => {
            let commit = Commit { id, outputs, members, keep_members: plan.keep_members };
            let commit = ledger.commits.prepare(owner, commit).await?;
            let pending = Some(Decision { commit, closes: plan.closes });
            let record = Barrier { group: plan.group, progress: plan.progress.clone(), pending };
            let age = CommitAge::Since(Instant::now());
            // If another decision won, the watch will show it.
            if let Some(revision) = ledger.records.write_at(key, &record, plan.expected).await? {
                barrier::complete(ledger, key, Versioned { record, revision }, age).await?;
                draft.record();
            }
        }
        Ok(None) | Err(Error::Collected(_)) => {}
        Err(Error::Damaged { what, cause }) => {
            let reason = format!("its group cannot be emitted: {what}: {cause}");
            mark_dead(ledger, collector, &plan.forks, members, &reason).await?;
        }
        Err(error) => return Err(error),
    }
    ledger.blobs.gc.release(&draft.uploads).await
}

/// Makes inputs dead, for an operator to see, if they still wait as far as `forks` tell. A view that
/// lags may take a member of a closed group for a repeat.
pub(crate) async fn mark_dead(
    ledger: &Ledger,
    collector: &str,
    forks: &Forks,
    inputs: Vec<Id>,
    reason: &str,
) -> Result<()> {
    let each = stream::iter(inputs).map(|id| async move {
        let mut block = None;
        let step = |task: &mut Task| {
            let due = is_available(&task.state, forks);
            if due {
                (task.state, block) =
                    (State::Dead(reason.to_owned()), Some(task.message.lineage.blocks.first));
            }
            due
        };
        ledger.tasks.change(&Key::of(Kind::Input, collector, id), step).await?;
        if let Some(block) = block {
            telemetry::count_left_out(collector, LeftOut::SetAside);
            tracing::error!(block, task = %id, collector, "an input is dead: {reason}");
        }
        Ok(())
    });
    each.buffer_unordered(IN_FLIGHT).try_collect().await
}

impl Draft<'_> {
    /// `None` if a member is no longer to be had.
    async fn outputs(&mut self, commit: Id, ids: Vec<Id>) -> Result<Option<Vec<Message>>> {
        let Self { ledger, collector, plan, .. } = *self;
        let read = |id| async move {
            ledger.records.get::<Task>(&Key::of(Kind::Input, collector, id)).await
        };
        let mut tasks = stream::iter(ids).map(read).buffered(IN_FLIGHT);
        let mut outputs = Vec::new();
        for (index, emission) in (0..).zip(&plan.emissions) {
            let mut members = Vec::new();
            while members.len() < emission.members.len() {
                match tasks.try_next().await?.flatten().map(|task| task.record) {
                    Some(task) if is_available(&task.state, &plan.forks) => members.push(task),
                    _ => return Ok(None),
                }
            }
            outputs.push(self.output(commit.nth(index), emission, members).await?);
        }
        Ok(Some(outputs))
    }

    /// It goes on in the trace of its newest block, which is the one that it waited for.
    fn step(&self, id: Id, emission: &Emission, members: &[Task]) -> Option<Step> {
        let last = members.iter().max_by_key(|member| member.message.lineage.blocks.last)?;
        let mut span = telemetry::span(self.ledger, &last.message.lineage);
        span.links = members.iter().filter_map(|member| member.message.lineage.trace).collect();
        Some(Step {
            blocks: emission.blocks,
            queued: members.iter().map(|member| member.queued).min()?,
            outcome: StepOutcome::Gathered(members.len()),
            span,
            ..Step::of(id, last, self.collector, self.host, self.started)
        })
    }

    fn record(&mut self) {
        for step in self.steps.drain(..) {
            let step = &Step { ended: Timestamp::now(), ..step };
            self.ledger.history.add_step(step);
            telemetry::observe(step);
        }
    }

    async fn output(&mut self, id: Id, emission: &Emission, members: Vec<Task>) -> Result<Message> {
        let step = self.step(id, emission, &members);
        let lineages = || members.iter().map(|member| member.message.lineage);
        let round = lineages().map(|it| it.round).reduce(|a, b| a.filter(|_| a == b)).flatten();
        let lineage = Lineage {
            blocks: emission.blocks,
            fork: self.plan.forks.of(emission.blocks.last),
            origin: lineages().map(|lineage| lineage.origin).min().unwrap_or(id),
            share: emission.share,
            round,
            partial: emission.partial || lineages().any(|lineage| lineage.partial),
            trace: step.as_ref().and_then(|step| step.span.for_outputs()),
        };
        let messages = members.into_iter().map(|member| member.message);
        let mut members = messages.filter_map(|it| Some((it.payload?, it.attachments)));
        let (payload, attachments) = if emission.as_array {
            let (payloads, attachments): (Vec<_>, Vec<_>) = members.unzip();
            let attachments = Attachment::of_array(attachments);
            let count = attachments.len();
            if count > MAX_ATTACHMENTS {
                let cause = format!("there are {count}, and a message carries {MAX_ATTACHMENTS}");
                return Err(Error::Damaged { what: "its attachments".to_owned(), cause });
            }
            let array = Content::array(payloads.iter().map(Content::from));
            let payload = self.ledger.blobs.store_payload(self.owner, array).await?;
            self.uploads.extend(payload.blob().cloned());
            (Some(payload), attachments)
        } else {
            let (payload, attachments) = members.next().unzip();
            (payload, attachments.unwrap_or_default())
        };
        self.steps.extend(step.map(|step| Step { ran: Timestamp::now(), ..step }));
        let queue = emission.queue.as_ref().unwrap_or(&self.plan.output).clone();
        Ok(Message { id, queue, from: self.collector.to_owned(), lineage, payload, attachments })
    }
}

/// Whether an input waits: it is new, or the output that it went into has been cancelled.
fn is_available(state: &State, forks: &Forks) -> bool {
    match *state {
        State::Ready { .. } => true,
        State::Kept(tip) => forks.cancelled(tip),
        _ => false,
    }
}
