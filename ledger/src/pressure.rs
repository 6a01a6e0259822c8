//! Holding producers back from a full queue, but never with what the oldest block needs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use proofmill_pipeline::task::{Id, Task};
use serde::{Deserialize, Serialize};

use crate::store::Event;
use crate::{Key, Ledger, Result, Topology};

/// The queues that are full, each with the last block that it admits all the same.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pressure(BTreeMap<String, u64>);

impl Pressure {
    /// Whether work for `block` may be added to `queue`.
    pub fn admits(&self, queue: &str, block: u64) -> bool {
        self.0.get(queue).is_none_or(|&horizon| block <= horizon)
    }
}

/// Counts the unfinished tasks of each queue, from a watch on tasks and collector inputs.
pub struct Gauge {
    max_depth: u64,
    reach: u64,
    backlogs: Vec<Backlog>,
    places: HashMap<Id, (usize, u64)>,
    caught_up: bool,
}

/// What one reader has yet to take from one queue.
struct Backlog {
    reader: String,
    queue: String,
    tasks: BTreeSet<(u64, Id)>,
}

impl Ledger {
    /// A gauge that has seen nothing yet.
    pub fn gauge(&self) -> Result<Gauge> {
        let (max_depth, reach) = (self.delivery().max_depth, self.topology()?.reach());
        Ok(Gauge {
            max_depth,
            reach,
            backlogs: Vec::new(),
            places: HashMap::new(),
            caught_up: false,
        })
    }

    /// Whether the store holds more than `max_store`.
    pub(crate) async fn is_over_budget(&self) -> Result<bool> {
        match self.delivery().max_store {
            Some(budget) => Ok(self.patiently(|| self.store().usage()).await? > budget),
            None => Ok(false),
        }
    }
}

impl Gauge {
    /// Takes in an event.
    pub fn observe(&mut self, event: &Event) -> Result<()> {
        match event {
            Event::Reset => (self.backlogs, self.places, self.caught_up) = Default::default(),
            Event::Put(entry) => self.count(&entry.key, &entry.decode()?),
            Event::Removed(key, _) => self.forget(key.id),
            Event::CaughtUp => self.caught_up = true,
        }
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
    pub fn pressure(&self) -> Pressure {
        let horizons = self
            .backlogs
            .iter()
            .filter_map(|backlog| Some((&backlog.queue, self.horizon(backlog)?)));
        let mut full = BTreeMap::new();
        for (queue, horizon) in horizons {
            full.entry(queue.clone())
                .and_modify(|least: &mut u64| *least = horizon.min(*least))
                .or_insert(horizon);
        }
        Pressure(full)
    }

    /// A collector that joins a live pipeline may need more blocks at once than any before it.
    pub(crate) fn follow(&mut self, topology: &Topology) {
        self.reach = topology.reach();
        self.max_depth = topology.delivery.map_or(self.max_depth, |delivery| delivery.max_depth);
    }

    pub(crate) fn is_caught_up(&self) -> bool {
        self.caught_up
    }

    /// Whether new work may enter. A store that is over its budget takes only what the oldest block needs.
    pub(crate) fn admits(&self, queue: &str, block: u64, over_budget: bool) -> bool {
        let oldest = self.backlogs.iter().filter_map(|backlog| backlog.tasks.first()).min();
        let needed = oldest.is_none_or(|&(oldest, _)| block <= oldest.saturating_add(self.reach));
        let mut backlogs = self.backlogs.iter().filter(|backlog| backlog.queue == queue);
        self.caught_up
            && (needed || !over_budget)
            && backlogs.all(|backlog| self.horizon(backlog).is_none_or(|horizon| block <= horizon))
    }

    /// Counts a task before the watch shows it, and says whether it was unknown.
    pub(crate) fn expect(&mut self, key: &Key, queue: &str, block: u64) -> bool {
        let known = self
            .backlogs
            .iter()
            .position(|backlog| backlog.reader == key.reader && backlog.queue == queue);
        let index = known.unwrap_or_else(|| {
            self.backlogs.push(Backlog {
                reader: key.reader.clone(),
                queue: queue.to_owned(),
                tasks: BTreeSet::new(),
            });
            self.backlogs.len() - 1
        });
        self.backlogs[index].tasks.insert((block, key.id));
        self.places.insert(key.id, (index, block)).is_none()
    }

    pub(crate) fn forget(&mut self, id: Id) {
        if let Some((index, block)) = self.places.remove(&id) {
            self.backlogs[index].tasks.remove(&(block, id));
        }
    }

    fn horizon(&self, backlog: &Backlog) -> Option<u64> {
        let &(oldest, _) =
            backlog.tasks.first().filter(|_| backlog.tasks.len() as u64 >= self.max_depth)?;
        Some(oldest.saturating_add(self.reach))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;

    fn gauge(reach: u64, blocks: &[u64]) -> Gauge {
        let mut gauge = Gauge {
            max_depth: 3,
            reach,
            backlogs: vec![],
            places: HashMap::new(),
            caught_up: true,
        };
        for &block in blocks {
            gauge.expect(&Key::of(Kind::Task, "prove", Id::named("task").nth(block)), "in", block);
        }
        gauge
    }

    #[test]
    fn a_full_queue_admits_only_what_its_oldest_block_may_need() {
        let admitted =
            |gauge: Gauge| [4, 5, 8, 9].map(|block| gauge.pressure().admits("in", block));
        assert_eq!(admitted(gauge(0, &[5, 6])), [true; 4]);
        assert_eq!(admitted(gauge(0, &[5, 6, 7])), [true, true, false, false]);
        assert_eq!(admitted(gauge(3, &[5, 6, 7])), [true, true, true, false]);
    }

    #[test]
    fn a_store_over_its_budget_admits_only_the_oldest_block() {
        assert_eq!([4, 6].map(|block| gauge(0, &[5]).admits("in", block, true)), [true, false]);
        assert!(gauge(0, &[]).admits("in", 1, true), "with nothing unfinished, it is the oldest");
    }
}
