//! What the watch has shown of the tasks.

use std::collections::BTreeSet;
use std::time::Instant;

use proofmill_ledger::{Backpressure, Cancel};
use proofmill_pipeline::task::{Forks, Id};
use proofmill_store::{Event, Kind, Record, Result, WatchCache};

use crate::entry::TaskEntry;
use crate::lanes::Lanes;
use crate::record_cache::RecordCache;

#[derive(Default)]
pub(crate) struct View {
    pub tasks: WatchCache<TaskEntry>,
    pub records: RecordCache,
    pub forks: Forks,
    /// When the latest cancel was seen.
    pub cancelled_at: Option<Instant>,
    pub pressure: Backpressure,
    /// The tasks for which it matters which workers there are.
    pub with_past: BTreeSet<Id>,
    /// Each incarnation with the tasks that name it.
    owned: BTreeSet<(Id, Id)>,
}

/// A task that was written or removed, and what it was before.
pub(crate) type Change = (Id, Option<TaskEntry>);

impl View {
    pub(crate) fn task(&self, id: Id) -> Option<&TaskEntry> {
        self.tasks.items().get(&id)
    }

    pub(crate) fn tasks_where(&self, picks: impl Fn(&TaskEntry) -> bool) -> Vec<Id> {
        self.tasks.items().iter().filter(|(_, task)| picks(task)).map(|(&id, _)| id).collect()
    }

    pub(crate) fn is_cancelled(&self, task: &TaskEntry) -> bool {
        self.forks.cancelled(task.tip)
    }

    /// Whether a result from this incarnation could still count.
    pub(crate) fn is_wanted(&self, task: Id, from: Id) -> bool {
        self.task(task).is_some_and(|task| {
            !self.is_cancelled(task) && task.finisher().is_none_or(|by| by.incarnation == from)
        })
    }

    /// The tasks that name this incarnation.
    pub(crate) fn owned_by(&self, owner: Id) -> impl Iterator<Item = Id> {
        let from_first = self.owned.range((owner, Id::MIN)..);
        from_first.take_while(move |&&(other, _)| other == owner).map(|&(_, task)| task)
    }

    pub(crate) fn owners(&self) -> impl Iterator<Item = (Id, Id)> {
        self.owned.iter().copied()
    }

    /// Takes in an event about cancels or backpressure. Says whether tasks may have been cancelled.
    pub(crate) fn observe_fleet_wide(&mut self, event: &Event, now: Instant) -> Result<bool> {
        match event {
            Event::Put(entry) if entry.key.kind == Cancel::KIND => {
                let Cancel { fork, from, .. } = entry.decode()?;
                let is_new = fork > self.forks.latest();
                if is_new {
                    self.forks.begin(fork, from);
                    self.cancelled_at = Some(now);
                }
                // A replay brings every cancel there ever was, and its end reviews once.
                Ok(is_new && self.tasks.is_caught_up())
            }
            Event::Put(entry) if entry.key.kind == Backpressure::KIND => {
                self.pressure = entry.decode()?;
                Ok(false)
            }
            event => Ok(matches!(event, Event::CaughtUp)),
        }
    }

    pub(crate) fn observe_tasks(
        &mut self,
        event: &Event,
        lanes: &mut Lanes,
        now: Instant,
    ) -> Result<Vec<Change>> {
        if event.key().is_some_and(|key| key.kind != Kind::Task) {
            return Ok(Vec::new());
        }
        let changes = self.tasks.apply(event, |entry| {
            let lane = lanes.open(&entry.key.reader, &entry.key.lane);
            Ok(Some(TaskEntry::new(lane, &entry.decode()?, entry.revision, now)))
        })?;
        for (id, before) in &changes {
            self.reindex(*id, before.as_ref(), lanes);
            if let (Some(task), Event::Put(entry)) = (self.task(*id), event)
                && task.detail.is_none()
            {
                self.records.keep(*id, &entry.value);
            }
        }
        Ok(changes)
    }

    pub(crate) fn reindex(&mut self, id: Id, before: Option<&TaskEntry>, lanes: &mut Lanes) {
        if let Some(before) = before {
            lanes[before.lane].withdraw(id, before.priority);
            lanes[before.lane].running.remove(&(before.priority, id));
            self.records.remove(id);
            self.with_past.remove(&id);
            before.owners().for_each(|owner| _ = self.owned.remove(&(owner.incarnation, id)));
        }
        if let Some(task) = self.tasks.items().get(&id) {
            lanes[task.lane].running.extend(task.is_running().then_some((task.priority, id)));
            self.with_past.extend(task.has_past().then_some(id));
            self.owned.extend(task.owners().map(|owner| (owner.incarnation, id)));
        }
    }
}
