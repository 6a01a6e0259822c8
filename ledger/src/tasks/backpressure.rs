//! Holding producers back from a full queue, but never with what the oldest block needs.

use std::collections::{BTreeMap, BTreeSet};

use proofmill_pipeline::task::{Id, Message, Task};
use proofmill_store::{Event, Key, Kind, Record, Result, WatchCache};
use serde::{Deserialize, Serialize};

use crate::routing::Routing;

/// The queues that are full, each with the last block that it admits all the same.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backpressure(BTreeMap<String, u64>);

impl Backpressure {
    /// Whether work for `block` may be added to `queue`.
    pub fn admits(&self, queue: &str, block: u64) -> bool {
        self.0.get(queue).is_none_or(|&horizon| block <= horizon)
    }
}

impl Record for Backpressure {
    const KIND: Kind = Kind::Pressure;
}

/// Counts the unfinished tasks of each queue, from a watch on tasks and collector inputs.
#[derive(Default)]
pub struct Backlog {
    max_depth: u64,
    reach: u64,
    queues: Vec<ReaderQueue>,
    /// For each task, its place in `queues` and its block.
    places: WatchCache<(usize, u64)>,
}

/// What one reader has yet to take from one queue.
struct ReaderQueue {
    reader: String,
    queue: String,
    tasks: BTreeSet<(u64, Id)>,
}

impl Backlog {
    /// One that has seen nothing yet.
    pub fn new(routing: &Routing) -> Result<Self> {
        let mut backlog = Self::default();
        backlog.follow(routing).map(|()| backlog)
    }

    /// Takes in an event.
    pub fn observe(&mut self, event: &Event) -> Result<()> {
        let changes = self.places.apply(event, |entry| {
            let task: Task = entry.decode()?;
            let Message { queue, lineage, .. } = &task.message;
            let place = || (index(&mut self.queues, &entry.key, queue), lineage.blocks.first);
            Ok(task.is_open().then(place))
        })?;
        changes.into_iter().for_each(|(id, before)| self.reindex(id, before));
        Ok(())
    }

    /// Takes in the state of a task.
    pub fn count(&mut self, key: &Key, task: &Task) {
        if task.is_open() {
            self.expect(key, &task.message.queue, task.message.lineage.blocks.first);
        } else {
            self.forget(key.id);
        }
    }

    /// The queues that are full.
    pub fn pressure(&self) -> Backpressure {
        let mut full = BTreeMap::new();
        for backlog in &self.queues {
            let Some(horizon) = self.horizon(backlog) else { continue };
            let least = full.entry(backlog.queue.clone()).or_insert(horizon);
            *least = horizon.min(*least);
        }
        Backpressure(full)
    }

    /// A collector that joins a live pipeline may need more blocks at once than any before it.
    pub(crate) fn follow(&mut self, routing: &Routing) -> Result<()> {
        (self.max_depth, self.reach) =
            (routing.delivery().max_depth, routing.topology()?.table.reach());
        Ok(())
    }

    pub(crate) fn is_caught_up(&self) -> bool {
        self.places.is_caught_up()
    }

    /// Whether new work may enter. A store that is over its budget takes only what the oldest block needs.
    pub(crate) fn admits(&self, queue: &str, block: u64, over_budget: bool) -> bool {
        let oldest = self.queues.iter().filter_map(|backlog| backlog.tasks.first()).min();
        let needed = oldest.is_none_or(|&(oldest, _)| block <= oldest.saturating_add(self.reach));
        let mut backlogs = self.queues.iter().filter(|backlog| backlog.queue == queue);
        self.is_caught_up()
            && (needed || !over_budget)
            && backlogs.all(|backlog| self.horizon(backlog).is_none_or(|horizon| block <= horizon))
    }

    /// Counts a task before the watch shows it, and says whether it was unknown.
    pub(crate) fn expect(&mut self, key: &Key, queue: &str, block: u64) -> bool {
        let before = self.places.set(key.id, Some((index(&mut self.queues, key, queue), block)));
        self.reindex(key.id, before);
        before.is_none()
    }

    pub(crate) fn forget(&mut self, id: Id) {
        let before = self.places.set(id, None);
        self.reindex(id, before);
    }

    fn reindex(&mut self, id: Id, before: Option<(usize, u64)>) {
        if let Some((index, block)) = before {
            self.queues[index].tasks.remove(&(block, id));
        }
        if let Some(&(index, block)) = self.places.items().get(&id) {
            self.queues[index].tasks.insert((block, id));
        }
    }

    fn horizon(&self, backlog: &ReaderQueue) -> Option<u64> {
        let &(oldest, _) =
            backlog.tasks.first().filter(|_| backlog.tasks.len() as u64 >= self.max_depth)?;
        Some(oldest.saturating_add(self.reach))
    }
}

fn index(queues: &mut Vec<ReaderQueue>, key: &Key, queue: &str) -> usize {
    let known = queues.iter().position(|known| known.reader == key.reader && known.queue == queue);
    known.unwrap_or_else(|| {
        let (reader, queue) = (key.reader.clone(), queue.to_owned());
        queues.push(ReaderQueue { reader, queue, tasks: BTreeSet::new() });
        queues.len() - 1
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn backlog(reach: u64, blocks: &[u64]) -> Backlog {
        let mut backlog = Backlog { max_depth: 3, reach, ..Backlog::default() };
        backlog.observe(&Event::CaughtUp).unwrap();
        for &block in blocks {
            let key = Key::of(Kind::Task, "prove", Id::named("task").nth(block));
            backlog.expect(&key, "in", block);
        }
        backlog
    }

    #[test]
    fn a_full_queue_admits_only_what_its_oldest_block_may_need() {
        let admitted =
            |backlog: Backlog| [4, 5, 8, 9].map(|block| backlog.pressure().admits("in", block));
        assert_eq!(admitted(backlog(0, &[5, 6])), [true; 4]);
        assert_eq!(admitted(backlog(0, &[5, 6, 7])), [true, true, false, false]);
        assert_eq!(admitted(backlog(3, &[5, 6, 7])), [true, true, true, false]);
    }

    #[test]
    fn a_store_over_its_budget_admits_only_the_oldest_block() {
        assert_eq!([4, 6].map(|block| backlog(0, &[5]).admits("in", block, true)), [true, false]);
        assert!(backlog(0, &[]).admits("in", 1, true), "with nothing unfinished, it is the oldest");
    }
}
