//! What the watch has shown.

use std::collections::BTreeMap;

use proofmill_ledger::{Backpressure, Cancel};
use proofmill_pipeline::task::{Forks, Holder, Id};
use proofmill_store::{Event, Kind, Record, Result, WatchCache};
use tokio::time::Instant;

use super::entry::TaskEntry;
use super::lanes::Lanes;
use super::record_cache::RecordCache;
use crate::drain::DrainOrder;

#[derive(Default)]
pub(super) struct View {
    pub tasks: WatchCache<TaskEntry>,
    pub records: RecordCache,
    /// How many of the tasks each incarnation runs.
    pub runs: BTreeMap<Id, usize>,
    pub forks: Forks,
    pub pressure: Backpressure,
    pub drain_order: WatchCache<()>,
}

impl View {
    /// Takes in an event, and gives the tasks that it concerns.
    pub(super) fn observe(
        &mut self,
        event: &Event,
        lanes: &mut Lanes,
        me: &str,
        now: Instant,
    ) -> Result<Vec<Id>> {
        let kind = event.key().map(|key| key.kind);
        if kind.is_none_or(|kind| kind == DrainOrder::KIND) {
            self.drain_order.apply(event, |_| Ok(Some(())))?;
        }
        let mut concerned = Vec::new();
        if kind.is_none_or(|kind| kind == Kind::Task) {
            concerned = self.observe_task(event, lanes, me, now)?;
        }
        let mut has_forked = matches!(event, Event::CaughtUp);
        match event {
            Event::Put(entry) if entry.key.kind == Cancel::KIND => {
                let Cancel { fork, from, .. } = entry.decode()?;
                has_forked = fork > self.forks.latest();
                if has_forked {
                    self.forks.begin(fork, from);
                }
            }
            Event::Put(entry) if entry.key.kind == Backpressure::KIND => {
                self.pressure = entry.decode()?
            }
            _ => {}
        }
        // A replay brings every cancel there ever was, and its end reviews once.
        if has_forked && self.tasks.is_caught_up() {
            concerned.extend(self.tasks_where(|task| task.is_cancelled(&self.forks)));
        }
        Ok(concerned)
    }

    pub(super) fn task(&self, id: Id) -> Option<&TaskEntry> {
        self.tasks.items().get(&id)
    }

    pub(super) fn tasks_where(&self, picks: impl Fn(&TaskEntry) -> bool) -> Vec<Id> {
        self.tasks.items().iter().filter(|(_, task)| picks(task)).map(|(&id, _)| id).collect()
    }

    fn observe_task(
        &mut self,
        event: &Event,
        lanes: &mut Lanes,
        me: &str,
        now: Instant,
    ) -> Result<Vec<Id>> {
        let changes = self.tasks.apply(event, |entry| {
            let stage = lanes.pipeline.stages.iter().position(|it| it.name == entry.key.reader);
            let Some(stage) = stage else { return Ok(None) };
            let lane = lanes.index(stage, &entry.key.lane);
            Ok(Some(TaskEntry::new(lane, entry.decode()?, entry.revision, me, now)))
        })?;
        for (id, before) in &changes {
            if let Some(before) = before {
                lanes.all[before.lane].claimable.remove(&(before.priority, *id));
                lanes.all[before.lane].running -= usize::from(before.is_running());
                self.records.take(*id);
                for Holder { incarnation, .. } in before.holders() {
                    if let Some(runs @ 2..) = self.runs.remove(incarnation) {
                        self.runs.insert(*incarnation, runs - 1);
                    }
                }
            }
            if let (Some(task), Event::Put(entry)) = (self.tasks.items().get(id), event) {
                lanes.all[task.lane].running += usize::from(task.is_running());
                for Holder { incarnation, .. } in task.holders() {
                    *self.runs.entry(*incarnation).or_default() += 1;
                }
                if task.is_plain() {
                    self.records.keep(*id, &entry.value);
                }
            }
        }
        Ok(changes.into_iter().map(|(id, _)| id).collect())
    }
}
