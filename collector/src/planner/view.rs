//! Keeping the planner's picture of the inputs and barriers up to date.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use proofmill_ledger::store::{Event, Revision};
use proofmill_ledger::{Cancel, Ending, Error, Extent, Kind, Result, Versioned};
use proofmill_pipeline::file::Strategy;
use proofmill_pipeline::task::{Id, State, Task, Tip};
use tokio::time::Instant;

use super::{Action, Planner};
use crate::barrier::{Barrier, Progress};
use crate::strategy::Input;

/// All that a replay builds anew.
#[derive(Default)]
pub(super) struct View {
    pub caught_up: bool,
    pub inputs: BTreeMap<Id, Known>,
    pub groups: BTreeMap<Id, GroupState>,
    /// The groups whose barrier no longer has the group's own id, by that barrier.
    pub reopened: BTreeMap<Id, Id>,
    /// The inputs that a reorg may need again, by the highest block of their output.
    pub kept: BTreeSet<(u64, Id)>,
    /// What is to be done with inputs that belong to no group.
    pub chores: BTreeMap<Id, Action>,
    /// The groups to judge, oldest block first.
    pub changed: BTreeSet<(u64, Id)>,
    /// The groups to judge again once their action has ended, or their output queue has room.
    pub deferred: BTreeSet<Id>,
    pub timers: BTreeSet<(Instant, Id)>,
}

pub(super) struct Known {
    pub input: Arc<Input>,
    pub kept: Option<Tip>,
    pub group: Option<Id>,
}

pub(super) struct GroupState {
    pub inputs: BTreeSet<Arc<Input>>,
    pub last_arrival: Option<Instant>,
    pub barrier: Id,
    pub standing: Standing,
    pub timer: Option<Instant>,
    /// Whether it has been touched since it was last attended to.
    pub changed: bool,
    /// It is not judged again before this.
    pub cooldown: Option<Instant>,
}

pub(super) enum Standing {
    Unknown,
    /// Nothing has been decided.
    Open,
    Deciding,
    Begun(Box<Versioned<Progress>>),
    Closed,
}

impl Planner {
    pub(crate) fn observe(&mut self, event: &Event, now: Instant) -> Result<()> {
        match event {
            Event::Reset => {
                self.view = View::default();
                self.busy.values_mut().for_each(|in_doubt| *in_doubt = true);
            }
            Event::CaughtUp => {
                self.view.caught_up = true;
                self.regroup(|_| true);
            }
            Event::Put(entry) => match entry.key.kind {
                Kind::Cancel => self.cancel(&entry.decode()?),
                Kind::Extent => self.set_extent(entry.decode()?)?,
                Kind::Pressure => {
                    self.pressure = entry.decode()?;
                    std::mem::take(&mut self.view.deferred)
                        .into_iter()
                        .for_each(|group| self.touch(group));
                }
                _ if entry.key.reader != self.collector.name => {}
                Kind::Input => self.put_input(entry.key.id, entry.decode()?, entry.revision, now),
                _ => self.put_barrier(entry.key.id, entry.decode()?, entry.revision),
            },
            Event::Removed(key, _) if key.reader != self.collector.name => {}
            Event::Removed(key, _) if key.kind == Kind::Input => drop(self.take_input(key.id)),
            Event::Removed(key, _) => {
                self.doubt(self.view.reopened.get(&key.id).copied().unwrap_or(key.id))
            }
        }
        Ok(())
    }

    pub(super) fn touch(&mut self, id: Id) {
        if let Some(group) = self.view.groups.get_mut(&id) {
            group.changed = true;
            self.view
                .changed
                .insert((group.inputs.first().map_or(0, |input| input.blocks().first), id));
        }
    }

    /// The group's barrier must be probed before anything else is done.
    pub(super) fn doubt(&mut self, id: Id) {
        self.busy.entry(id).and_modify(|in_doubt| *in_doubt = true);
        self.view.groups.entry(id).and_modify(|group| group.standing = Standing::Unknown);
        self.touch(id);
    }

    fn group(&mut self, id: Id) -> &mut GroupState {
        let (inputs, last_arrival, timer, changed, cooldown) = Default::default();
        self.view.groups.entry(id).or_insert(GroupState {
            inputs,
            last_arrival,
            barrier: id,
            standing: Standing::Unknown,
            timer,
            changed,
            cooldown,
        })
    }

    fn put_barrier(&mut self, id: Id, barrier: Barrier, revision: Revision) {
        if id != barrier.group {
            self.view.reopened.insert(id, barrier.group);
        }
        let group = self.group(barrier.group);
        group.barrier = id;
        group.standing = match barrier.pending {
            Some(_) => Standing::Deciding,
            None => Standing::Begun(Versioned { record: barrier.progress, revision }.into()),
        };
        self.touch(barrier.group);
    }

    fn put_input(&mut self, id: Id, task: Task, revision: Revision, now: Instant) {
        self.take_input(id);
        let kept = match task.state {
            State::Ready { .. } => None,
            State::Kept(tip) => Some(tip),
            _ => return,
        };
        let input = Arc::new(Input::new(id, task, revision, &self.queues, now));
        if self.view.caught_up {
            self.place(input, kept);
        } else {
            // Its place depends on the cancels and the extent, which a replay may bring later.
            self.view.inputs.insert(id, Known { input, kept, group: None });
        }
    }

    fn place(&mut self, input: Arc<Input>, kept: Option<Tip>) {
        let (id, mut group) = (input.id(), None);
        if self.forks.cancelled(input.lineage.tip()) {
            self.view
                .chores
                .insert(id, Action::Discard { inputs: vec![id], ending: Ending::Cancelled });
        } else if let Some(tip) = kept.filter(|&tip| !self.forks.cancelled(tip)) {
            self.view.kept.insert((tip.block, id));
        } else {
            match self.strategy.routing_key(&input) {
                Ok(key) => group = Some(Id::named("group").with(&self.collector.name).with(key)),
                Err(reason) => drop(self.view.chores.insert(id, self.set_aside(vec![id], reason))),
            }
        }
        if let Some(id) = group {
            let group = self.group(id);
            group.last_arrival = group.last_arrival.max(Some(input.arrived));
            group.inputs.insert(input.clone());
            self.touch(id);
        }
        self.view.inputs.insert(id, Known { input, kept, group });
    }

    fn take_input(&mut self, id: Id) -> Option<Known> {
        let known = self.view.inputs.remove(&id)?;
        self.view.chores.remove(&id);
        known.kept.map(|tip| self.view.kept.remove(&(tip.block, id)));
        if let Some(group) = known.group {
            self.touch(group);
            self.group(group).inputs.remove(&known.input);
        }
        Some(known)
    }

    fn cancel(&mut self, cancel: &Cancel) {
        self.forks.begin(cancel.fork, cancel.from);
        if !self.view.caught_up {
            return;
        }
        let forks = self.forks.clone();
        self.regroup(|Known { input, kept, .. }| {
            forks.cancelled(input.lineage.tip()) || kept.is_some_and(|tip| forks.cancelled(tip))
        });
        self.busy.values_mut().for_each(|in_doubt| *in_doubt = true);
        for id in self.groups() {
            match self.view.groups[&id].standing {
                Standing::Closed => self.doubt(id),
                _ => self.touch(id),
            }
        }
    }

    fn set_extent(&mut self, extent: Extent) -> Result<()> {
        self.extent = extent;
        if matches!(self.collector.strategy, Strategy::Sequential { .. }) {
            let built = self.strategies.build(&self.pipeline, &self.collector, &self.extent);
            self.strategy = built.map_err(Error::Unusable)?;
        }
        if self.view.caught_up {
            self.regroup(|_| true);
        }
        Ok(())
    }

    fn regroup(&mut self, concerned: impl Fn(&Known) -> bool) {
        let inputs = self.view.inputs.iter().filter(|(_, known)| concerned(known));
        for id in inputs.map(|(&id, _)| id).collect::<Vec<_>>() {
            if let Some(Known { input, kept, .. }) = self.take_input(id) {
                self.place(input, kept);
            }
        }
    }
}
