//! Sorting what the watch shows into groups.

use std::sync::Arc;

use proofmill_ledger::{Backpressure, Cancel, DoneReason, InputRange};
use proofmill_pipeline::file::{self, Collector, Pipeline};
use proofmill_pipeline::task::{Forks, Id, State, Task};
use proofmill_store::{Error, Event, Kind, Record, Result};
use tokio::time::Instant;

use super::action::Action;
use super::groups::{BarrierState, Groups, InputEntry};
use crate::strategy::{Input, Strategies, Strategy};

pub(super) struct View {
    pub pipeline: Arc<Pipeline>,
    pub collector: Collector,
    queues: Vec<Arc<str>>,
    strategies: Strategies,
    pub strategy: Box<dyn Strategy>,
    pub range: InputRange,
    pub forks: Forks,
    pub pressure: Backpressure,
    pub groups: Groups,
}

impl View {
    pub(super) fn new(
        pipeline: Arc<Pipeline>,
        collector: Collector,
        strategies: Strategies,
    ) -> Result<Self> {
        let (range, forks, pressure, groups) = Default::default();
        let strategy = strategies.build(&pipeline, &collector, &range).map_err(Error::Unusable)?;
        let queues = collector.all_inputs().map(|queue| queue.as_str().into()).collect();
        Ok(Self {
            pipeline,
            collector,
            queues,
            strategies,
            strategy,
            range,
            forks,
            pressure,
            groups,
        })
    }

    pub(super) fn is_caught_up(&self) -> bool {
        self.groups.inputs.is_caught_up()
    }

    pub(super) fn observe(&mut self, event: &Event, now: Instant) -> Result<()> {
        let groups = &mut self.groups;
        match event {
            Event::Reset => {
                *groups = Groups { busy: std::mem::take(&mut groups.busy), ..Groups::default() };
                groups.doubt_actions();
            }
            Event::CaughtUp => {
                self.observe_input(event, now)?;
                self.regroup(|_| true);
            }
            Event::Put(entry) => match entry.key.kind {
                Cancel::KIND => self.cancel(&entry.decode()?),
                InputRange::KIND => self.set_range(entry.decode()?)?,
                Backpressure::KIND => {
                    self.pressure = entry.decode()?;
                    let deferred = std::mem::take(&mut groups.deferred);
                    deferred.into_iter().for_each(|id| groups.touch(id));
                }
                _ if entry.key.reader != self.collector.name => {}
                Kind::Input => self.observe_input(event, now)?,
                _ => groups.put_barrier(entry.key.id, entry.decode()?, entry.revision),
            },
            Event::Removed(key, _) if key.reader != self.collector.name => {}
            Event::Removed(key, _) if key.kind == Kind::Input => self.observe_input(event, now)?,
            Event::Removed(key, _) => {
                groups.doubt(groups.reopened.get(&key.id).copied().unwrap_or(key.id))
            }
        }
        Ok(())
    }

    pub(super) fn mark_dead(&self, inputs: Vec<Id>, reason: String) -> Action {
        Action::MarkDead { inputs, reason, forks: self.forks.clone() }
    }

    fn observe_input(&mut self, event: &Event, now: Instant) -> Result<()> {
        let changes = self.groups.inputs.apply(event, |entry| {
            let task: Task = entry.decode()?;
            let kept = match task.state {
                State::Ready { .. } => None,
                State::Kept(tip) => Some(tip),
                _ => return Ok(None),
            };
            let input = Arc::new(Input::new(entry.key.id, task, entry.revision, &self.queues, now));
            Ok(Some(InputEntry { input, kept, group: None }))
        })?;
        for (id, before) in changes {
            before.inspect(|before| self.groups.unlink(id, before));
            // Its place depends on the cancels and the range, which a replay may bring later.
            if self.is_caught_up() {
                self.place(id);
            }
        }
        Ok(())
    }

    fn place(&mut self, id: Id) {
        let Some(InputEntry { input, kept, .. }) = self.groups.input(id).cloned() else { return };
        let mut group = None;
        if self.forks.cancelled(input.lineage.tip()) {
            let discard = Action::Discard { input: id, reason: DoneReason::Cancelled };
            self.groups.cleanups.insert(id, discard);
        } else if let Some(tip) = kept.filter(|&tip| !self.forks.cancelled(tip)) {
            self.groups.kept.insert((tip.block, id));
        } else {
            match self.strategy.routing_key(&input) {
                Ok(key) => group = Some(Id::named("group").with(&self.collector.name).with(key)),
                Err(reason) => {
                    drop(self.groups.cleanups.insert(id, self.mark_dead(vec![id], reason)))
                }
            }
        }
        if let Some(id) = group {
            let group = self.groups.group(id);
            group.last_arrival = group.last_arrival.max(Some(input.arrived));
            group.inputs.insert(input.clone());
            self.groups.touch(id);
        }
        self.groups.inputs.set(id, Some(InputEntry { input, kept, group }));
    }

    fn cancel(&mut self, cancel: &Cancel) {
        self.forks.begin(cancel.fork, cancel.from);
        if !self.is_caught_up() {
            return;
        }
        let forks = self.forks.clone();
        self.regroup(|InputEntry { input, kept, .. }| {
            forks.cancelled(input.lineage.tip()) || kept.is_some_and(|tip| forks.cancelled(tip))
        });
        self.groups.doubt_actions();
        for id in self.groups.ids() {
            match self.groups.by_id[&id].state {
                BarrierState::Closed => self.groups.doubt(id),
                _ => self.groups.touch(id),
            }
        }
    }

    fn set_range(&mut self, range: InputRange) -> Result<()> {
        self.range = range;
        if matches!(self.collector.strategy, file::Strategy::Sequential { .. }) {
            let built = self.strategies.build(&self.pipeline, &self.collector, &self.range);
            self.strategy = built.map_err(Error::Unusable)?;
        }
        if self.is_caught_up() {
            self.regroup(|_| true);
        }
        Ok(())
    }

    fn regroup(&mut self, concerned: impl Fn(&InputEntry) -> bool) {
        let inputs = self.groups.inputs.items().iter().filter(|(_, entry)| concerned(entry));
        for id in inputs.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.groups.unlink(id, &self.groups.inputs.items()[&id].clone());
            self.place(id);
        }
    }
}
