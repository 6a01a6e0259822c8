//! The lines in which tasks wait, and the hosts that have room for each.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use proofmill_ledger::Backpressure;
use proofmill_pipeline::task::{Id, Priority};
use proofmill_store::{Key, Kind};

use crate::agent_map::AgentMap;
use crate::host_model::StageRules;
use crate::slots::Fit;

/// A task's place in line. The least goes first.
pub(crate) type OrderKey = (Priority, Id);

/// How far a worker is trusted. The least is the best.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    #[default]
    Sound,
    /// It has failed several tasks in a row.
    Suspect,
    /// Others have proved what it failed.
    Quarantined,
}

/// Which workers may take a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Eligible {
    All,
    /// Those that have not failed it.
    OtherWorkers,
    /// Those of the hosts that have not failed it.
    OtherHosts,
}

/// The tasks of one stage and class. They all need the same.
#[derive(Default)]
pub(crate) struct Lane {
    pub stage: String,
    pub name: String,
    /// As a host that fits has last described the stage.
    pub rules: Option<StageRules>,
    /// The tasks that could start now.
    pub line: BTreeSet<OrderKey>,
    /// Those of them that are not for all workers.
    pub restricted: BTreeMap<Id, Eligible>,
    pub running: BTreeSet<OrderKey>,
    /// The tasks that have been assigned, and are not yet seen to run.
    pub assigned: BTreeSet<Id>,
    /// The best standing among its workers. Only those that have it get its ordinary work.
    pub trusted: Standing,
    pub rooms: Rooms,
    /// The host that saves up room for its first task.
    pub reserved_on: Option<Id>,
}

impl Lane {
    pub(crate) fn key(&self, id: Id) -> Key {
        Key { lane: self.name.clone(), ..Key::of(Kind::Task, &self.stage, id) }
    }

    pub(crate) fn withdraw(&mut self, id: Id, priority: Priority) {
        self.line.remove(&(priority, id));
        self.restricted.remove(&id);
        self.assigned.remove(&id);
    }
}

/// The hosts that have room for a lane, best first.
#[derive(Default)]
pub(crate) struct Rooms {
    pub ranked: BTreeSet<(Fit, Id)>,
    fits: AgentMap<Fit>,
    /// The hosts that have changed. They are looked at only once a task waits.
    pub stale: BTreeSet<Id>,
}

impl Rooms {
    pub(crate) fn set(&mut self, host: Id, fit: Option<Fit>) {
        if let Some(before) = self.fits.remove(&host) {
            self.ranked.remove(&(before, host));
        }
        self.fits.extend(fit.map(|fit| (host, fit)));
        self.ranked.extend(fit.map(|fit| (fit, host)));
    }

    pub(crate) fn forget(&mut self, host: Id) {
        self.set(host, None);
        self.stale.remove(&host);
    }
}

/// What keeps a task from starting although a host has room.
pub(crate) enum Gate {
    Backpressure,
    MaxInFlight(NonZeroU32),
}

#[derive(Default)]
pub(crate) struct Lanes {
    all: Vec<Lane>,
    by_stage: BTreeMap<String, BTreeMap<String, usize>>,
    /// Those that some host has fitted. A payload can name any number of others.
    pub served: BTreeSet<usize>,
}

impl Lanes {
    pub(crate) fn open(&mut self, stage: &str, name: &str) -> usize {
        if let Some(&known) = self.by_stage.get(stage).and_then(|lanes| lanes.get(name)) {
            return known;
        }
        self.by_stage.entry(stage.to_owned()).or_default().insert(name.to_owned(), self.all.len());
        self.all.push(Lane { stage: stage.to_owned(), name: name.to_owned(), ..Lane::default() });
        self.all.len() - 1
    }

    pub(crate) fn gate(&self, lane: usize, block: u64, pressure: &Backpressure) -> Option<Gate> {
        let (stage, rules) = (&self[lane].stage, self[lane].rules.as_ref()?);
        if !pressure.admits(&rules.output, block) {
            return Some(Gate::Backpressure);
        }
        let limit = rules.max_in_flight?;
        let of_stage = self.by_stage[stage].values().map(|&lane| &self[lane]);
        let in_flight: usize = of_stage.map(|lane| lane.running.len() + lane.assigned.len()).sum();
        (in_flight >= limit.get() as usize).then_some(Gate::MaxInFlight(limit))
    }
}

impl Index<usize> for Lanes {
    type Output = Lane;

    fn index(&self, lane: usize) -> &Lane {
        &self.all[lane]
    }
}

impl IndexMut<usize> for Lanes {
    fn index_mut(&mut self, lane: usize) -> &mut Lane {
        &mut self.all[lane]
    }
}
