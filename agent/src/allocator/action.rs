//! What the allocator tells the agent to do, and what it is told in return.

use proofmill_hwprofiles::Gpu;
use proofmill_pipeline::task::{AttemptResult, Failure, Id};
use proofmill_scheduler::protocol::Assignment;
use proofmill_scheduler::{SlotId, SlotState};
use proofmill_store::{Key, Revision};

/// Stages are known by their places in the pipeline.
#[derive(Debug)]
pub(crate) enum Action {
    /// Claim the task, and run it.
    Attempt {
        assignment: Assignment,
        /// The task whose result is to be stored first.
        after: Option<Id>,
        stage: usize,
        slot: SlotId,
        gpus: Vec<Gpu>,
    },
    /// Make the host ready for a stage.
    Prepare {
        stage: usize,
        slot: SlotId,
        gpus: Vec<Gpu>,
    },
    /// Hand back or complete a task that names this agent, although it has no job for it.
    Release(Key),
    Signal {
        task: Id,
        signal: Signal,
    },
    /// Stop the idle prover in the slot, or wait for its processes to be gone.
    Vacate(SlotId),
}

impl Action {
    /// The slot in which it starts something.
    pub(super) fn slot(&self) -> Option<SlotId> {
        match *self {
            Self::Attempt { slot, .. } | Self::Prepare { slot, .. } => Some(slot),
            _ => None,
        }
    }
}

/// A message to a running attempt.
#[derive(Clone, Debug)]
pub(crate) enum Signal {
    /// Read the task, and stop if it is no longer wanted.
    Check,
    HandBack,
    Fail(Failure),
}

/// How a job ended.
pub(crate) struct JobEnd {
    pub task: Id,
    /// The revision that the task's record is known to have reached. `None` if it is gone.
    pub revision: Option<Revision>,
    /// `None` if no prover was called on.
    pub run: Option<RunEnd>,
}

pub(crate) struct RunEnd {
    pub result: AttemptResult<()>,
    pub slot_state: SlotState,
    /// Whether a failure was the host's own.
    pub host_fault: bool,
}
