//! Workers that fail what others then prove.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::{Duration, Instant};

use proofmill_pipeline::task::{Holder, Id};
use proofmill_store::{Event, Filter, Key, Kind, Record, Result, WatchCache};
use serde::{Deserialize, Serialize};

use crate::protocol::{FailingWorker, Worker};

const NAME: &str = "quarantine";
/// One or two may be chance.
const ENOUGH_EVIDENCE: usize = 3;
const FIRST_TRIAL: Duration = Duration::from_secs(30);
const RAREST_TRIAL: Duration = Duration::from_secs(600);

/// The record of a worker that gets no ordinary work. It ends with a proof by that worker, with its
/// agent's process, or when an operator removes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QuarantinedWorker {
    /// Its agent.
    pub holder: Holder,
    /// The stage and the GPU.
    pub worker: Worker,
    /// Its last failure, in words. Escape it before showing it.
    pub failure: String,
    /// What it failed.
    pub evidence: Vec<Evidence>,
}

/// A task that a worker failed, and another proved.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Evidence {
    /// The task.
    pub task: Id,
    /// Its block.
    pub block: u64,
    /// The host that proved it.
    pub proved_on: String,
}

impl Record for QuarantinedWorker {
    const KIND: Kind = Kind::Format;

    fn filter() -> Filter {
        Filter::reader(Self::KIND, NAME)
    }
}

impl QuarantinedWorker {
    /// Where it is stored.
    pub fn key(&self) -> Key {
        let Worker { stage, gpu } = &self.worker;
        let id = self.holder.incarnation.with(stage).with(gpu.as_deref().unwrap_or_default());
        Key::of(Self::KIND, NAME, id)
    }
}

/// Names the worker.
impl fmt::Display for QuarantinedWorker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` on {}", self.worker.stage, self.holder.host)?;
        self.worker.gpu.iter().try_for_each(|gpu| write!(f, " with {gpu}"))
    }
}

pub(crate) struct Quarantine {
    record: QuarantinedWorker,
    pub next_trial: Instant,
    between_trials: Duration,
    is_ending: bool,
}

/// The records, and the evidence for more. Agents are known by their incarnations.
#[derive(Default)]
pub(crate) struct Quarantines {
    records: WatchCache<Quarantine>,
    by_agent: BTreeSet<(Id, Id)>,
    evidence: BTreeMap<Id, BTreeMap<Worker, Vec<Evidence>>>,
}

impl Quarantines {
    /// Takes in an event, and gives each record that began or ended, and whether it ended.
    pub(crate) fn observe(
        &mut self,
        event: &Event,
        now: Instant,
    ) -> Result<Vec<(QuarantinedWorker, bool)>> {
        if event.key().is_some_and(|key| !QuarantinedWorker::filter().matches(key)) {
            return Ok(Vec::new());
        }
        let changes =
            self.records.apply(event, |entry| Ok(Some(Quarantine::new(entry.decode()?, now))))?;
        let mut changed = Vec::new();
        for (id, before) in changes {
            if let Some(Quarantine { record, .. }) = self.records.items().get(&id) {
                self.by_agent.insert((record.holder.incarnation, id));
                changed.push((record.clone(), false));
            } else if let Some(Quarantine { record, .. }) = before {
                self.by_agent.remove(&(record.holder.incarnation, id));
                self.retain_evidence(record.holder.incarnation, |it| *it != record.worker);
                changed.push((record, true));
            }
        }
        Ok(changed)
    }

    /// Knows of a record without a watch.
    pub(crate) fn insert(&mut self, record: QuarantinedWorker, now: Instant) {
        self.by_agent.insert((record.holder.incarnation, record.key().id));
        self.records.set(record.key().id, Some(Quarantine::new(record, now)));
    }

    pub(crate) fn of(&self, agent: Id, stage: &str, gpu: Option<&str>) -> Option<&Quarantine> {
        self.records.items().get(&self.id_of(agent, stage, gpu)?)
    }

    /// Puts the worker's next trial further off.
    pub(crate) fn on_trial(&mut self, agent: Id, stage: &str, gpu: Option<&str>, now: Instant) {
        if let Some(it) = self.id_of(agent, stage, gpu).and_then(|id| self.records.get_mut(id)) {
            it.between_trials = RAREST_TRIAL.min(it.between_trials * 2);
            it.next_trial = now + it.between_trials;
        }
    }

    /// Notes that another has proved what a worker failed. Gives its record, if that settles it.
    pub(crate) fn accuse(
        &mut self,
        holder: Holder,
        FailingWorker { worker, failure, .. }: &FailingWorker,
        new: Evidence,
    ) -> Option<QuarantinedWorker> {
        let of_agent = self.evidence.entry(holder.incarnation).or_default();
        let evidence = of_agent.entry(worker.clone()).or_default();
        if evidence.len() == ENOUGH_EVIDENCE || evidence.contains(&new) {
            return None;
        }
        evidence.push(new);
        let (worker, failure, evidence) = (worker.clone(), failure.clone(), evidence.clone());
        (evidence.len() == ENOUGH_EVIDENCE).then_some(QuarantinedWorker {
            holder,
            worker,
            failure,
            evidence,
        })
    }

    /// Clears those of an agent's workers that are not among `failing`. Gives the records to remove.
    pub(crate) fn acquit(&mut self, agent: Id, failing: &[FailingWorker]) -> Vec<Key> {
        let is_failing = |worker: &Worker| failing.iter().any(|it| it.worker == *worker);
        self.retain_evidence(agent, is_failing);
        let mut ended = Vec::new();
        for id in self.ids_of(agent).collect::<Vec<_>>() {
            if let Some(it) = self.records.get_mut(id).filter(|it| !is_failing(&it.record.worker))
                && !std::mem::replace(&mut it.is_ending, true)
            {
                ended.push(it.record.key());
            }
        }
        ended
    }

    /// The agents of which anything is held against a worker.
    pub(crate) fn agents(&self) -> BTreeSet<Id> {
        self.by_agent.iter().map(|&(agent, _)| agent).chain(self.evidence.keys().copied()).collect()
    }

    fn retain_evidence(&mut self, agent: Id, keeps: impl Fn(&Worker) -> bool) {
        if let Some(mut evidence) = self.evidence.remove(&agent) {
            evidence.retain(|worker, _| keeps(worker));
            self.evidence.extend((!evidence.is_empty()).then_some((agent, evidence)));
        }
    }

    fn id_of(&self, agent: Id, stage: &str, gpu: Option<&str>) -> Option<Id> {
        let records = self.records.items();
        self.ids_of(agent)
            .find(|id| records.get(id).is_some_and(|it| it.record.worker.is(stage, gpu)))
    }

    fn ids_of(&self, agent: Id) -> impl Iterator<Item = Id> {
        let from_first = self.by_agent.range((agent, Id::MIN)..);
        from_first.take_while(move |&&(other, _)| other == agent).map(|&(_, id)| id)
    }
}

impl Quarantine {
    fn new(record: QuarantinedWorker, now: Instant) -> Self {
        Self {
            record,
            next_trial: now + FIRST_TRIAL,
            between_trials: FIRST_TRIAL,
            is_ending: false,
        }
    }
}
