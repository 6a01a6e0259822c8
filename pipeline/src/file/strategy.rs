//! Collectors, and when they emit.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

/// A barrier that gathers messages, or puts them in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Collector {
    /// Unique among stages and collectors.
    pub name: String,
    /// The queues it reads.
    pub inputs: Vec<String>,
    /// The queue it writes.
    pub output: String,
    /// When it emits, and what.
    pub strategy: Strategy,
}

impl Collector {
    /// Its inputs, and then the queue through which a tree's merged proofs come back.
    pub fn all_inputs(&self) -> impl Iterator<Item = &String> {
        self.inputs.iter().chain(self.merge().map(|merge| &merge.output))
    }

    /// The stage that merges for it, if it is a tree.
    pub fn merge(&self) -> Option<&Merge> {
        match &self.strategy {
            Strategy::Tree { merge, .. } => Some(merge),
            _ => None,
        }
    }
}

/// When a collector emits, and what.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Gathers the messages that belong together.
    Match {
        /// When a group is complete.
        count: Count,
        /// The payload field that names the group. The block, if not given.
        group_by: Option<String>,
        /// Whether an input is dead if its block is not that of its group's first.
        same_block: bool,
        /// What to do with a group that stays incomplete.
        quiet: Option<Quiet>,
    },
    /// Gathers runs of consecutive blocks.
    Sequential {
        /// The blocks in a run.
        count: NonZeroU32,
        /// Where the first run starts.
        first_block: Option<u64>,
        /// What to do with a run that stays incomplete.
        quiet: Option<Quiet>,
    },
    /// Passes messages on in block order.
    Ordered {
        /// The first block to release.
        first_block: Option<u64>,
    },
    /// Has a stage merge neighbouring parts of a fan-out, until one is left.
    Tree {
        /// How many are merged at a time.
        count: NonZeroU32,
        /// The stage that merges them.
        merge: Merge,
    },
    /// A strategy that the binary has registered.
    Custom {
        /// Its registered name.
        name: String,
        /// The first block that it is to expect.
        first_block: Option<u64>,
        /// The payload fields that it reads.
        fields: Vec<String>,
        /// Its own settings.
        options: serde_json::Value,
    },
}

/// When a `match` group is complete.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Count {
    /// When all that the fan-out made has come.
    FanOut,
    /// With this many inputs.
    Total(NonZeroU32),
    /// With this many inputs from each queue.
    PerQueue(BTreeMap<String, NonZeroU32>),
    /// With a proposal, and the other inputs that it calls for.
    Proposal {
        /// The input queue that holds the proposals.
        queue: String,
        /// The proposal's field that counts the others. Without one, they must cover its blocks.
        field: Option<String>,
    },
}

/// What happens to a group that gets no new input for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quiet {
    /// The while.
    pub timeout: Duration,
    /// Whether its inputs are dead. Otherwise they are emitted, and marked as partial.
    pub give_up: bool,
}

/// The stage that merges for a tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Merge {
    /// Its name.
    pub stage: String,
    /// The queue it reads, which the tree writes.
    pub input: String,
    /// The queue it writes, which the tree reads.
    pub output: String,
}
