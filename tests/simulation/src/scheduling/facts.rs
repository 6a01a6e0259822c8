//! What is really so in the fleet, as the store and the provers know it. No scheduler is asked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use proofmill_agent::SlotId;
use proofmill_pipeline::task::{FailedAttempt, Id, Priority};
use tokio::time::Instant;

use super::plan::Plan;

/// A worker that has failed so many tasks since its last proof may rightly be passed over.
pub(super) const DOUBTFUL: usize = 3;

/// Hosts, stages and cards are known by their places in the plan.
#[derive(Default)]
pub(super) struct Facts {
    /// Those that are neither done nor dead.
    pub tasks: BTreeMap<Id, TaskFacts>,
    pub hosts: BTreeMap<usize, HostFacts>,
    /// Those that go on, or have just ended.
    pub runs: BTreeMap<u64, Run>,
    pub workers: BTreeMap<Worker, WorkerFacts>,
    /// By the ids of their records.
    pub quarantined: BTreeMap<Id, Worker>,
    /// Since when no fault excuses the scheduler.
    pub fair_since: Option<Instant>,
}

pub(super) struct TaskFacts {
    pub stage: usize,
    pub priority: Priority,
    /// When its backoff ends, if it waits.
    pub ready_at: Option<Instant>,
    pub failures: Vec<FailedAttempt>,
}

#[derive(Default)]
pub(super) struct HostFacts {
    /// Since when it has been able to run each stage.
    pub ready: BTreeMap<usize, Instant>,
    /// Since when its record has offered each stage.
    pub offers: BTreeMap<usize, Instant>,
    /// When its record was last removed.
    pub lost_at: Option<Instant>,
    pub idle_provers: BTreeMap<SlotId, Place>,
}

/// What a prover takes up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub host: usize,
    pub stage: usize,
    pub cards: Vec<usize>,
}

pub(super) struct Run {
    pub place: Place,
    /// `None` while a host gets ready for a stage.
    pub task: Option<(Id, Priority)>,
    pub start: Instant,
    pub end: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Worker {
    pub host: usize,
    pub stage: usize,
    pub card: Option<usize>,
}

/// All but the last are since its last proof.
#[derive(Default)]
pub(super) struct WorkerFacts {
    pub failed: BTreeSet<Id>,
    /// The first tasks that it failed in fair weather, and when another worker proved each.
    pub evidence: BTreeMap<Id, Option<Instant>>,
    /// When it last ceased to be doubtful.
    pub cleared_at: Option<Instant>,
}

impl Facts {
    pub(super) fn host(&mut self, host: usize) -> &mut HostFacts {
        self.hosts.entry(host).or_default()
    }

    pub(super) fn was_fair_at(&self, moment: Instant) -> bool {
        self.fair_since.is_some_and(|since| since <= moment)
    }

    pub(super) fn is_quarantined(&self, worker: Worker) -> bool {
        self.quarantined.values().any(|&it| it == worker)
    }

    /// Whether the scheduler has had no cause to distrust a worker since `moment`.
    pub(super) fn is_trusted_since(&self, worker: Worker, moment: Instant) -> bool {
        let is_sound = |it: &WorkerFacts| {
            it.failed.len() < DOUBTFUL && it.cleared_at.is_none_or(|at| at < moment)
        };
        self.workers.get(&worker).is_none_or(is_sound) && !self.is_quarantined(worker)
    }

    pub(super) fn runs_since(&self, moment: Instant) -> impl Iterator<Item = &Run> + Clone {
        self.runs.values().filter(move |run| run.end.is_none_or(|end| end > moment))
    }

    pub(super) fn forget_runs_older_than(&mut self, age: Duration) {
        self.runs.retain(|_, run| run.end.is_none_or(|end| end.elapsed() < age));
    }
}

impl Place {
    pub(super) fn workers(&self) -> impl Iterator<Item = Worker> {
        let cards = self.cards.iter().copied().map(Some);
        let cards = cards.chain(self.cards.is_empty().then_some(None));
        cards.map(|card| Worker { host: self.host, stage: self.stage, card })
    }
}

impl Worker {
    /// Those of a host that fit a stage.
    pub(super) fn all(plan: &Plan, host: usize, stage: usize) -> impl Iterator<Item = Self> {
        let (hardware, needs) = (&plan.hosts[host], &plan.stages[stage]);
        let whole = (needs.gpus == 0 && hardware.cpu_slots > 0).then_some(None);
        hardware.cards_for(needs).map(Some).chain(whole).map(move |card| Self { host, stage, card })
    }

    /// Whether its card, or its host if it has none, can take one more task beside `others`.
    pub(super) fn has_room<'a>(self, plan: &Plan, others: impl Iterator<Item = &'a Place>) -> bool {
        let (host, others) = (&plan.hosts[self.host], others.filter(|it| it.host == self.host));
        let Some(card) = self.card else {
            return others.filter(|it| it.cards.is_empty()).count() < host.cpu_slots;
        };
        let stages = others.filter(|it| it.cards.contains(&card)).map(|it| it.stage);
        let budget = |stage: usize| plan.stages[stage].vram.unwrap_or(host.cards[card]);
        stages.chain([self.stage]).map(budget).sum::<u64>() <= host.cards[card]
    }
}
