//! What an agent remembers of a task, and what that calls for. Never its payload.

use std::time::Duration;

use proofmill_pipeline::file::{Delivery, Redundancy, Stage};
use proofmill_pipeline::task::{Failure, Forks, Holder, Priority, State, Task, Tip};
use proofmill_store::Revision;
use tokio::time::Instant;

use super::action::Recovery;
use super::fleet::FleetView;

pub(super) struct TaskEntry {
    pub lane: usize,
    pub revision: Revision,
    pub priority: Priority,
    tip: Tip,
    /// Absent for the many that merely wait for their first attempt.
    detail: Option<Box<Detail>>,
}

struct Detail {
    seen: Instant,
    phase: Phase,
    /// The hosts whose results have been accepted.
    accepted: Vec<String>,
    /// The hosts on which a prover has failed.
    failed_on: Vec<String>,
    /// This host's GPUs on which it has.
    failed_gpus: Vec<String>,
}

impl Detail {
    /// The runs that are under way or accepted.
    fn taken(&self) -> u32 {
        let running = if let Phase::Running(holders) = &self.phase { holders.len() } else { 0 };
        (running + self.accepted.len()) as u32
    }
}

enum Phase {
    Ready { backoff: Duration },
    Running(Vec<Holder>),
    Finished(Holder),
    Dead,
}

/// What is due for a task with which this agent has no job.
pub(super) enum NextAction {
    Nothing,
    Claim,
    Recover(Recovery),
    /// Nothing before this moment.
    At(Instant),
}

/// What the next action for a task depends on, besides the task.
pub(super) struct Context<'a> {
    pub fleet: &'a FleetView,
    pub delivery: &'a Delivery,
    pub forks: &'a Forks,
    pub stage: &'a Stage,
    pub lane: &'a str,
}

impl TaskEntry {
    pub(super) fn new(lane: usize, task: Task, revision: Revision, me: &str, now: Instant) -> Self {
        let (priority, tip) = (task.priority(revision), task.message.lineage.tip());
        let phase = match task.state {
            State::Ready { backoff } => Phase::Ready { backoff },
            State::Running(holders) => Phase::Running(holders),
            State::Finished { by, .. } => Phase::Finished(by),
            State::Kept(_) | State::Dead(_) => Phase::Dead,
        };
        // A task that an operator has revived starts afresh, whatever its history.
        let counted = task.history.iter().rev().take(task.failed as usize);
        let failures = counted.filter(|attempt| attempt.failure != Failure::HostLost);
        let failed_on: Vec<_> = failures.clone().map(|attempt| attempt.host.clone()).collect();
        let own = failures.filter(|attempt| attempt.host == me);
        let failed_gpus = own.flat_map(|attempt| attempt.gpus.clone()).collect();
        let accepted: Vec<_> = task.accepted.into_iter().map(|done| done.host).collect();
        let plain = matches!(phase, Phase::Ready { backoff: Duration::ZERO })
            && failed_on.is_empty()
            && accepted.is_empty();
        let detail = (!plain)
            .then(|| Box::new(Detail { seen: now, phase, accepted, failed_on, failed_gpus }));
        Self { lane, revision, priority, tip, detail }
    }

    /// Whether it merely waits, so that the coming and going of hosts changes nothing for it.
    pub(super) fn is_plain(&self) -> bool {
        self.detail.is_none()
    }

    fn phase(&self) -> Option<&Phase> {
        self.detail.as_ref().map(|detail| &detail.phase)
    }

    pub(super) fn holders(&self) -> &[Holder] {
        if let Some(Phase::Running(holders)) = self.phase() { holders } else { &[] }
    }

    pub(super) fn is_running(&self) -> bool {
        !self.holders().is_empty()
    }

    pub(super) fn is_cancelled(&self, forks: &Forks) -> bool {
        forks.cancelled(self.tip)
    }

    /// Whether a result from here could still count.
    pub(super) fn is_wanted(&self, forks: &Forks, me: &Holder) -> bool {
        let beaten = matches!(self.phase(), Some(Phase::Finished(by)) if by != me);
        !beaten && !self.is_cancelled(forks)
    }

    /// The most runs that a claim may bring the task to. Whoever loses a race is no hedge for that.
    pub(super) fn copies(&self, Redundancy { copies, accept, hedge_after }: Redundancy) -> u32 {
        let taken = self.detail.as_ref().map_or(0, |detail| detail.taken());
        if hedge_after.is_some() { accept.max(taken + 1) } else { copies }
    }

    pub(super) fn failed_gpus(&self) -> &[String] {
        self.detail.as_ref().map_or(&[], |detail| &detail.failed_gpus)
    }

    pub(super) fn next_action(&mut self, context: Context, now: Instant) -> NextAction {
        let Context { fleet, delivery, forks, stage, lane } = context;
        let at = |due: Instant, then| if due <= now { then } else { NextAction::At(due) };
        if self.is_cancelled(forks) {
            // `cancel` removes all that it finds. The whole fleet need not race it to that.
            let (accepted, failed_on, failed_gpus) = Default::default();
            let dead = Detail { seen: now, phase: Phase::Dead, accepted, failed_on, failed_gpus };
            let seen = self.detail.get_or_insert_with(|| Box::new(dead)).seen;
            return at(seen + delivery.lease, NextAction::Recover(Recovery::Discard));
        }
        let Some(detail) = &self.detail else { return NextAction::Claim };
        let me = &fleet.me.host;
        // This agent has no job for the task, so its own name on it is as stale as a dead host's.
        let is_orphan = |holder: &Holder| *holder == fleet.me || !fleet.is_alive(holder);
        let has_had_turn = |host| detail.accepted.contains(host) || detail.failed_on.contains(host);
        match &detail.phase {
            Phase::Finished(by) if is_orphan(by) => NextAction::Recover(Recovery::Complete),
            Phase::Finished(_) | Phase::Dead => NextAction::Nothing,
            Phase::Running(holders) => {
                if let Some(orphan) = holders.iter().find(|holder| is_orphan(holder)) {
                    return NextAction::Recover(Recovery::Free(orphan.clone()));
                }
                let Redundancy { copies, accept, hedge_after } = stage.redundancy;
                let taken = detail.taken();
                let pause = hedge_after.filter(|_| taken >= accept).unwrap_or_default();
                if taken >= copies || has_had_turn(me) {
                    NextAction::Nothing
                } else {
                    at(detail.seen + pause, NextAction::Claim)
                }
            }
            Phase::Ready { .. } if detail.accepted.contains(me) => NextAction::Nothing,
            &Phase::Ready { backoff } => {
                let mut rivals = fleet.others().filter(|it| it.offer.serves(&stage.name, lane));
                if !detail.failed_on.contains(me) || rivals.all(|it| has_had_turn(&it.holder.host))
                {
                    at(detail.seen + backoff, NextAction::Claim)
                } else if self.priority.failed.0 + 1 < delivery.max_attempts {
                    // The fault may be this host's, so the others get a head start,
                    at(detail.seen + backoff + delivery.lease, NextAction::Claim)
                } else {
                    // and the last attempt is theirs.
                    NextAction::Nothing
                }
            }
        }
    }
}
