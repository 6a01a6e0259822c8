//! `sequential`: gathers runs of consecutive blocks.

use proofmill_pipeline::file::Quiet;
use proofmill_pipeline::task::Blocks;

use super::cover;
use crate::{Finish, Group, Input, Outcome, Strategy};

pub(super) struct Sequential {
    pub queues: Vec<String>,
    pub count: u64,
    /// Where the first run starts.
    pub origin: u64,
    /// A run is cut short at each of these blocks, where an input ended.
    pub ends: Vec<u64>,
    pub quiet: Option<Quiet>,
}

impl Sequential {
    /// The run that holds `block`, which is not before the origin.
    fn run(&self, block: u64) -> Blocks {
        let first = block - (block - self.origin) % self.count;
        let after_end = self.ends.iter().rev().find(|&&end| end < block).map_or(0, |end| end + 1);
        let end = self.ends.iter().copied().find(|&end| end >= block).unwrap_or(u64::MAX);
        Blocks { first: first.max(after_end), last: (first + self.count - 1).min(end) }
    }
}

impl Strategy for Sequential {
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        let blocks = input.blocks();
        if blocks.first < self.origin {
            return Err(format!("it is before the first block, {}", self.origin));
        }
        let run = self.run(blocks.first);
        if !run.contains(blocks) {
            return Err(format!("it covers {blocks}, and so reaches out of the group of {run}"));
        }
        Ok(run.first.to_string())
    }

    fn judge(&self, group: &Group) -> Outcome {
        let run = self.run(group.oldest_block());
        match cover::tiling_of_all(group.inputs(), self.queues.iter(), run) {
            Ok(inputs) => Outcome::Finished(Finish::group(inputs)),
            Err((block, what)) => {
                let waiting = group.waiting_for(format!("{what}, to complete the group of {run}"));
                let partial = |come| Finish::group(come).covering(run);
                let waiting = waiting.lacking(block);
                Outcome::until(waiting, self.quiet, group.quiet(), group.inputs(), partial)
            }
        }
    }
}
