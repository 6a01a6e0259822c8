//! What the scheduler tells the agent to do, and what it is told in return.

use proofmill_hwprofiles::Gpu;
use proofmill_pipeline::task::{AttemptResult, Failure, Holder, Id};
use proofmill_store::{Entry, Key, Revision};

use crate::slots::{SlotId, SlotState};

#[derive(Debug)]
pub(crate) enum Action {
    /// Claim the task, and run it.
    Attempt {
        key: Key,
        /// Its record, if that is at hand.
        seen: Option<Entry>,
        /// The task whose result is to be stored first.
        after: Option<Id>,
        stage: usize,
        /// The most runs that the task may have, this one included.
        copies: u32,
        slot: SlotId,
        gpus: Vec<Gpu>,
    },
    Recover {
        key: Key,
        recovery: Recovery,
    },
    Signal {
        task: Id,
        signal: Signal,
    },
    /// Stop the idle prover in the slot, or wait for its processes to be gone.
    Vacate(SlotId),
}

#[derive(Clone, Debug)]
pub(crate) enum Recovery {
    /// End the run of a holder that is gone.
    Free(Holder),
    /// Create the successors of a task whose agent died first.
    Complete,
    /// Remove a cancelled task.
    Discard,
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
pub(crate) struct Report {
    pub task: Id,
    /// The revision that the task's record is known to have reached. `None` if it is gone.
    pub revision: Option<Revision>,
    pub end: JobEnd,
}

pub(crate) enum JobEnd {
    /// A recovery that changed the record.
    Recovered,
    /// A recovery with nothing to do, or a claim that was lost.
    Untouched,
    Attempted(AttemptResult<()>, SlotState),
}
