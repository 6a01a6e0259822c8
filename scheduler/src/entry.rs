//! What the scheduler remembers of a task. Never its payload.

use std::time::{Duration, Instant};

use proofmill_pipeline::task::{Failure, Holder, Priority, State, Task, Tip};
use proofmill_store::Revision;

/// A damaged record may ask for a pause that no clock can add.
const LONGEST_BACKOFF: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) struct TaskEntry {
    pub lane: usize,
    pub revision: Revision,
    pub priority: Priority,
    pub tip: Tip,
    /// Absent for the many that merely wait for their first attempt.
    pub detail: Option<Box<Detail>>,
}

pub(crate) struct Detail {
    pub seen: Instant,
    pub phase: Phase,
    /// The hosts whose results have been accepted.
    pub accepted: Vec<String>,
    /// Since it was last revived, oldest first.
    pub failures: Vec<Failed>,
}

pub(crate) enum Phase {
    Ready { backoff: Duration },
    Running(Vec<Holder>),
    Finished(Holder),
    Dead,
}

pub(crate) struct Failed {
    pub host: String,
    pub gpus: Vec<String>,
    pub cause: Cause,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The prover failed, which may be the task's fault or the worker's.
    Prover,
    HostLost,
    /// Its input is missing, or it has broken too many GPUs.
    Task,
}

impl TaskEntry {
    pub(crate) fn new(lane: usize, task: &Task, revision: Revision, seen: Instant) -> Self {
        let (priority, tip) = (task.priority(revision), task.message.lineage.tip());
        let phase = match &task.state {
            &State::Ready { backoff } => Phase::Ready { backoff: backoff.min(LONGEST_BACKOFF) },
            State::Running(holders) => Phase::Running(holders.clone()),
            State::Finished { by, .. } => Phase::Finished(by.clone()),
            State::Kept(_) | State::Dead(_) => Phase::Dead,
        };
        let revived = task.history.len().saturating_sub(task.failed as usize);
        let failures = task.history[revived..].iter().map(|attempt| Failed {
            host: attempt.host.clone(),
            gpus: attempt.gpus.clone(),
            cause: match attempt.failure {
                Failure::HostLost => Cause::HostLost,
                Failure::BadInput(_) | Failure::GpuFault(_) => Cause::Task,
                _ => Cause::Prover,
            },
        });
        let failures: Vec<_> = failures.collect();
        let accepted: Vec<_> = task.accepted.iter().map(|done| done.host.clone()).collect();
        let plain = matches!(phase, Phase::Ready { backoff: Duration::ZERO })
            && failures.is_empty()
            && accepted.is_empty();
        let detail = (!plain).then(|| Box::new(Detail { seen, phase, accepted, failures }));
        Self { lane, revision, priority, tip, detail }
    }

    pub(crate) fn phase(&self) -> Option<&Phase> {
        self.detail.as_ref().map(|detail| &detail.phase)
    }

    pub(crate) fn holders(&self) -> &[Holder] {
        if let Some(Phase::Running(holders)) = self.phase() { holders } else { &[] }
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.holders().is_empty()
    }

    pub(crate) fn finisher(&self) -> Option<&Holder> {
        if let Some(Phase::Finished(by)) = self.phase() { Some(by) } else { None }
    }

    /// The agents that have yet to write to it.
    pub(crate) fn owners(&self) -> impl Iterator<Item = &Holder> {
        self.holders().iter().chain(self.finisher())
    }

    pub(crate) fn failures(&self) -> &[Failed] {
        self.detail.as_ref().map_or(&[], |detail| &detail.failures)
    }

    /// The hosts that are running it, or whose results have been accepted.
    pub(crate) fn taken_by(&self) -> impl Iterator<Item = &str> {
        let accepted = self.detail.iter().flat_map(|detail| &detail.accepted);
        self.holders().iter().map(|holder| &holder.host).chain(accepted).map(String::as_str)
    }

    /// Whether it has a past that makes some workers better for it than others.
    pub(crate) fn has_past(&self) -> bool {
        self.detail.as_ref().is_some_and(|it| !it.failures.is_empty() || !it.accepted.is_empty())
    }
}

/// A wait for somebody's writes to come back through the watch, but not for a broken watch.
#[derive(Clone, Copy)]
pub(crate) struct Settling {
    /// `None` if the record was removed.
    revision: Option<Revision>,
    pub deadline: Instant,
}

impl Settling {
    /// The record is past `planned_at` in any case, or a second try would meet what the first did.
    pub(crate) fn new(revision: Option<Revision>, planned_at: Revision, now: Instant) -> Self {
        let revision = revision.map(|revision| revision.max(planned_at.saturating_add(1)));
        Self { revision, deadline: now + Duration::from_secs(1) }
    }

    pub(crate) fn is_removal(&self) -> bool {
        self.revision.is_none()
    }

    pub(crate) fn is_over(&self, task: Option<&TaskEntry>, now: Instant) -> bool {
        self.deadline <= now
            || task.is_none_or(|task| self.revision.is_some_and(|it| task.revision >= it))
    }
}
