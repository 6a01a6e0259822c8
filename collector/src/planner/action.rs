//! What the planner tells the service to do.

use std::time::Duration;

use proofmill_ledger::DoneReason;
use proofmill_pipeline::task::{Forks, Id, Tip};
use proofmill_store::Revision;

use crate::barrier::Progress;
use crate::strategy::{Emission, Waiting};

/// Work for the service. Those that name a group are answered with `Planner::done`.
#[derive(Debug)]
pub(crate) enum Action {
    /// Find out how the barrier ended, if it has.
    Probe {
        barrier: Id,
    },
    /// Apply the barrier's pending decision.
    Complete {
        barrier: Id,
    },
    /// Retire a barrier whose blocks were cancelled while it was half done.
    Abandon {
        barrier: Id,
        revision: Revision,
        tip: Tip,
    },
    Decide {
        barrier: Id,
        plan: Box<Plan>,
    },
    MarkDead {
        inputs: Vec<Id>,
        reason: String,
        /// By which to tell whether an input still waits.
        forks: Forks,
    },
    RejectLate {
        inputs: Vec<Id>,
    },
    Discard {
        input: Id,
        reason: DoneReason,
    },
}

pub(crate) enum NextAction {
    Act(Action),
    /// For more input, and perhaps for no longer than this.
    Wait(Waiting, Option<Duration>),
    /// For room in the output queue.
    Held(Waiting),
    Idle,
}

/// A decision, all but its payloads.
#[derive(Debug)]
pub(crate) struct Plan {
    pub group: Id,
    /// The revision of the barrier's record, if it has one.
    pub expected: Option<Revision>,
    pub output: String,
    pub emissions: Vec<Emission>,
    pub progress: Progress,
    pub closes: bool,
    pub keep_members: Option<Tip>,
    pub forks: Forks,
}
