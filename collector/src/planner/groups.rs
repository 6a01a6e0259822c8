//! The inputs of one collector, by group, and when to look at each group again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use proofmill_pipeline::task::{Id, Tip};
use proofmill_store::{Revision, Versioned, WatchCache};
use tokio::time::Instant;

use super::action::Action;
use crate::barrier::{Barrier, Progress};
use crate::strategy::Input;

#[derive(Default)]
pub(super) struct Groups {
    pub inputs: WatchCache<InputEntry>,
    pub by_id: BTreeMap<Id, GroupState>,
    /// The groups whose barrier no longer has the group's own id, by that barrier.
    pub reopened: BTreeMap<Id, Id>,
    /// The inputs that a reorg may need again, by the highest block of their output.
    pub kept: BTreeSet<(u64, Id)>,
    /// What is to be done with inputs that belong to no group.
    pub cleanups: BTreeMap<Id, Action>,
    /// The groups to judge, oldest block first.
    pub changed: BTreeSet<(u64, Id)>,
    /// The groups to judge again once their action has ended, or their output queue has room.
    pub deferred: BTreeSet<Id>,
    pub timers: BTreeSet<(Instant, Id)>,
    /// The groups that have an action under way, and whether their barrier's state is in doubt since.
    pub busy: BTreeMap<Id, bool>,
}

#[derive(Clone)]
pub(super) struct InputEntry {
    pub input: Arc<Input>,
    pub kept: Option<Tip>,
    pub group: Option<Id>,
}

pub(super) struct GroupState {
    pub inputs: BTreeSet<Arc<Input>>,
    pub last_arrival: Option<Instant>,
    pub barrier: Id,
    pub state: BarrierState,
    pub timer: Option<Instant>,
    /// Whether it has been touched since it was last attended to.
    pub changed: bool,
    /// It is not judged again before this.
    pub cooldown: Option<Instant>,
}

pub(super) enum BarrierState {
    Unknown,
    /// Nothing has been decided.
    Open,
    Deciding,
    Begun(Box<Versioned<Progress>>),
    Closed,
}

impl Groups {
    pub(super) fn input(&self, id: Id) -> Option<&InputEntry> {
        self.inputs.items().get(&id)
    }

    pub(super) fn touch(&mut self, id: Id) {
        if let Some(group) = self.by_id.get_mut(&id) {
            group.changed = true;
            self.changed.insert((group.inputs.first().map_or(0, |input| input.blocks().first), id));
        }
    }

    /// The group's barrier must be probed before anything else is done.
    pub(super) fn doubt(&mut self, id: Id) {
        self.busy.entry(id).and_modify(|in_doubt| *in_doubt = true);
        self.by_id.entry(id).and_modify(|group| group.state = BarrierState::Unknown);
        self.touch(id);
    }

    pub(super) fn group(&mut self, id: Id) -> &mut GroupState {
        let (inputs, last_arrival, timer, changed, cooldown) = Default::default();
        let (barrier, state) = (id, BarrierState::Unknown);
        let new = GroupState { inputs, last_arrival, barrier, state, timer, changed, cooldown };
        self.by_id.entry(id).or_insert(new)
    }

    pub(super) fn set_timer(&mut self, id: Id, due: Instant) {
        self.group(id).timer = Some(due);
        self.timers.insert((due, id));
    }

    pub(super) fn put_barrier(&mut self, id: Id, barrier: Barrier, revision: Revision) {
        if id != barrier.group {
            self.reopened.insert(id, barrier.group);
        }
        let group = self.group(barrier.group);
        group.barrier = id;
        group.state = match barrier.pending {
            Some(_) => BarrierState::Deciding,
            None => BarrierState::Begun(Versioned { record: barrier.progress, revision }.into()),
        };
        self.touch(barrier.group);
    }

    /// Takes an input out of its group, and out of every line.
    pub(super) fn unlink(&mut self, id: Id, entry: &InputEntry) {
        self.cleanups.remove(&id);
        entry.kept.map(|tip| self.kept.remove(&(tip.block, id)));
        if let Some(group) = entry.group {
            self.touch(group);
            self.group(group).inputs.remove(&entry.input);
        }
    }

    pub(super) fn ids(&self) -> Vec<Id> {
        self.by_id.keys().copied().collect()
    }

    pub(super) fn doubt_actions(&mut self) {
        self.busy.values_mut().for_each(|in_doubt| *in_doubt = true);
    }
}
