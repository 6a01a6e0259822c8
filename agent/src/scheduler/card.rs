//! What an agent remembers of a task, and what that calls for. Never its payload.

use std::collections::BTreeSet;
use std::time::Duration;

use proofmill_ledger::fleet::Fleet;
use proofmill_ledger::store::Revision;
use proofmill_pipeline::file::{Delivery, Redundancy, Stage};
use proofmill_pipeline::task::{Failure, Forks, Holder, Id, Priority, State, Task, Tip};
use tokio::time::Instant;

use super::Chore;

pub(super) struct Card {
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
    fn new(phase: Phase, seen: Instant) -> Self {
        Self { seen, phase, accepted: Vec::new(), failed_on: Vec::new(), failed_gpus: Vec::new() }
    }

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
pub(super) enum Due {
    Nothing,
    Claim,
    Chore(Chore),
    /// Nothing before this moment.
    At(Instant),
}

/// What the verdict on a task depends on, besides the task.
pub(super) struct Scene<'a> {
    pub me: &'a Holder,
    pub delivery: &'a Delivery,
    pub forks: &'a Forks,
    /// `None` until it is known.
    pub fleet: Option<&'a Fleet>,
    /// Those of its members.
    pub incarnations: &'a BTreeSet<Id>,
    pub stage: &'a Stage,
    pub lane: &'a str,
}

impl Scene<'_> {
    fn is_alive(&self, holder: &Holder) -> bool {
        self.fleet.is_none() || self.incarnations.contains(&holder.incarnation)
    }

    /// The names of the other agents that could take the task.
    fn rivals(&self) -> impl Iterator<Item = &String> {
        let members = self.fleet.into_iter().flat_map(|fleet| fleet.values());
        let rivals = members.filter(|member| {
            member.holder != *self.me && member.offer.serves(&self.stage.name, self.lane)
        });
        rivals.map(|member| &member.holder.host)
    }
}

impl Card {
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
        let failed_gpus = failures
            .filter(|attempt| attempt.host == me)
            .flat_map(|attempt| attempt.gpus.clone())
            .collect();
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

    pub(super) fn holders(&self) -> &[Holder] {
        match self.detail.as_ref().map(|detail| &detail.phase) {
            Some(Phase::Running(holders)) => holders,
            _ => &[],
        }
    }

    pub(super) fn is_running(&self) -> bool {
        !self.holders().is_empty()
    }

    pub(super) fn is_cancelled(&self, forks: &Forks) -> bool {
        forks.cancelled(self.tip)
    }

    /// Whether a result from here could still count.
    pub(super) fn is_wanted(&self, forks: &Forks, me: &Holder) -> bool {
        let beaten = self
            .detail
            .as_ref()
            .is_some_and(|detail| matches!(&detail.phase, Phase::Finished(by) if by != me));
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

    pub(super) fn due(&mut self, scene: &Scene, now: Instant) -> Due {
        let at = |due: Instant, then: Due| if due <= now { then } else { Due::At(due) };
        if self.is_cancelled(scene.forks) {
            // `cancel` removes all that it finds. The whole fleet need not race it to that.
            let detail = self.detail.get_or_insert_with(|| Box::new(Detail::new(Phase::Dead, now)));
            return at(detail.seen + scene.delivery.lease, Due::Chore(Chore::Discard));
        }
        let Some(detail) = &self.detail else { return Due::Claim };
        let me = &scene.me.host;
        // This agent has no job for the task, so its own name on it is as stale as a dead host's.
        let is_orphan = |holder: &Holder| holder == scene.me || !scene.is_alive(holder);
        match &detail.phase {
            Phase::Finished(by) if is_orphan(by) => Due::Chore(Chore::Complete),
            Phase::Finished(_) | Phase::Dead => Due::Nothing,
            Phase::Running(holders) => {
                if let Some(orphan) = holders.iter().find(|holder| is_orphan(holder)) {
                    return Due::Chore(Chore::Free(orphan.clone()));
                }
                let Redundancy { copies, accept, hedge_after } = scene.stage.redundancy;
                let taken = detail.taken();
                let pause = hedge_after.filter(|_| taken >= accept).unwrap_or_default();
                let has_had_turn = detail.accepted.contains(me) || detail.failed_on.contains(me);
                if taken >= copies || has_had_turn {
                    Due::Nothing
                } else {
                    at(detail.seen + pause, Due::Claim)
                }
            }
            Phase::Ready { .. } if detail.accepted.contains(me) => Due::Nothing,
            &Phase::Ready { backoff } => {
                let is_fresh =
                    |host| !detail.failed_on.contains(host) && !detail.accepted.contains(host);
                if !detail.failed_on.contains(me) || !scene.rivals().any(is_fresh) {
                    at(detail.seen + backoff, Due::Claim)
                } else if self.priority.failed.0 + 1 < scene.delivery.max_attempts {
                    // The fault may be this host's, so the others get a head start,
                    at(detail.seen + backoff + scene.delivery.lease, Due::Claim)
                } else {
                    // and the last attempt is theirs.
                    Due::Nothing
                }
            }
        }
    }
}
