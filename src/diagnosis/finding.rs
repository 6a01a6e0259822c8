//! What some tasks of a block wait for.

use std::fmt;

use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{Blocks, Id};
use serde::Serialize;

use crate::plural::counted;

/// Some tasks of one block that are in the same wait, or one group of a collector.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Finding {
    pub block: u64,
    pub state: WaitReason,
    /// The stage or collector.
    pub at: String,
    pub why: String,
    pub last_block: u64,
    /// The block without which a collector cannot go on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lacks: Option<u64>,
    pub tasks: Vec<Id>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WaitReason {
    /// A collector needs the block, and nothing of it is on its way.
    Missing,
    Dead,
    /// Its stage or collector has left the pipeline.
    Orphaned,
    /// No live host can run it.
    Unfit,
    /// The host that could has a GPU that is paused or quarantined.
    #[serde(rename = "unwell")]
    Unhealthy,
    Running,
    /// It waits for a slot, for its retry, or for its turn under `max_in_flight`.
    Queued,
    /// Its output queue is full.
    Held,
    /// A collector waits for more.
    Gathering,
}

impl WaitReason {
    /// Whether the wait ends with no new input and no new host.
    pub(crate) fn is_moving(self) -> bool {
        matches!(self, Self::Running | Self::Queued)
    }
}

impl Finding {
    pub(super) fn new(blocks: Blocks, state: WaitReason, at: &str, why: String) -> Self {
        let (block, last_block, at) = (blocks.first, blocks.last, at.to_owned());
        Self { block, state, at, why, last_block, lacks: None, tasks: Vec::new() }
    }

    pub(crate) fn blocks(&self) -> Blocks {
        Blocks { first: self.block, last: self.last_block }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tasks = match self.tasks.as_slice() {
            [] => String::new(),
            [task] => format!(" (task {task})"),
            tasks => format!(" ({})", counted(tasks.len(), "task")),
        };
        write!(f, "block {} at `{}` {}{tasks}", self.block, self.at, escaped(&self.why))
    }
}
