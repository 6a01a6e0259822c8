//! Feeding a run's input to the store as room comes.
//!
//! The input goes in while any reader of the entry queue has room. So each reader always has a full
//! queue to choose from, and does what it would with the whole input in sight.

use std::collections::{BTreeSet, HashMap};

use proofmill_ledger::{Backpressure, Loader, Reader, Route};
use proofmill_pipeline::task::{Id, Task};
use proofmill_store::{Key, Result};

pub(super) struct Feeder {
    loader: Loader,
    queue: String,
    /// The unfinished tasks of the queue, each with its reader's index and its block.
    open: HashMap<Id, (usize, u64)>,
    /// Those that an earlier run left, of blocks after the next to be fed. They must not keep it out.
    ahead: BTreeSet<(u64, Id)>,
    /// How many of the others each reader has.
    depths: Vec<u64>,
}

impl Feeder {
    pub(super) fn new(loader: Loader, queue: String) -> Self {
        let depths = vec![0; loader.readers().len()];
        Self { loader, queue, open: HashMap::new(), ahead: BTreeSet::new(), depths }
    }

    pub(super) fn loader(&self) -> &Loader {
        &self.loader
    }

    /// The oldest block that is not yet all in the store.
    pub(super) fn next_block(&self) -> Option<u64> {
        self.loader.remaining().first().map(|task| task.block)
    }

    /// Takes in a task's new state, or its removal.
    pub(super) fn observe(&mut self, key: &Key, task: Option<&Task>) {
        if let Some((reader, block)) = self.open.remove(&key.id)
            && !self.ahead.remove(&(block, key.id))
        {
            self.depths[reader] -= 1;
        }
        let reader = self.loader.readers().iter().position(|route| route.name == key.reader);
        if let (Some(task), Some(reader), Some(next)) = (task, reader, self.next_block())
            && task.is_open()
            && task.message.queue == self.queue
        {
            let block = task.message.lineage.blocks.first;
            self.open.insert(key.id, (reader, block));
            if block > next {
                self.ahead.insert((block, key.id));
            } else {
                self.depths[reader] += 1;
            }
        }
    }

    /// Whether input is left, and some reader has fewer than `depth` unfinished tasks.
    pub(super) fn has_room(&self, depth: u64) -> bool {
        self.next_block().is_some() && self.depths.iter().any(|&waiting| waiting < depth)
    }

    /// The fewest unfinished tasks that any reader has.
    pub(super) fn depth(&self) -> u64 {
        self.depths.iter().copied().min().unwrap_or(0)
    }

    /// Stores the next few tasks.
    pub(super) async fn feed(&mut self) -> Result<()> {
        self.loader.load_some().await?;
        let next = self.next_block().unwrap_or(u64::MAX);
        while let Some(&(_, id)) = self.ahead.first().filter(|&&(block, _)| block <= next) {
            self.ahead.pop_first();
            self.depths[self.open[&id].0] += 1;
        }
        Ok(())
    }

    /// Whether more input could get a run going whose readers are all full and idle.
    pub(super) fn could_unblock(&self, pressure: &Backpressure) -> bool {
        let Some(next) = self.next_block() else { return false };
        let could_use = |(index, Route { reader, output, .. }): (usize, &Route)| match reader {
            // The next task may be of a class that this host can run.
            Reader::Stage { hardware_field } => {
                hardware_field.is_some() && pressure.admits(output, next)
            }
            // It may complete a group. One that spans blocks may take any later block.
            Reader::Collector { reach, .. } => self.open.values().any(|&(reader, block)| {
                reader == index && (*reach > 0 || block == next) && pressure.admits(output, block)
            }),
        };
        self.loader.readers().iter().enumerate().any(could_use)
    }
}
