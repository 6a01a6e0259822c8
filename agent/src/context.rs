//! What an agent's jobs have in common.

use std::sync::Arc;

use proofmill_ledger::Ledger;
use proofmill_pipeline::task::{Holder, Id};
use proofmill_scheduler::{SlotId, SlotState};
use tokio::sync::mpsc::UnboundedSender;

use crate::allocator::JobEnd;
use crate::outbox::Outbox;
use crate::runner::TaskRunner;

pub(crate) struct AgentContext {
    pub ledger: Ledger,
    pub me: Holder,
    pub runner: Arc<dyn TaskRunner>,
    pub outbox: Option<Outbox>,
    pub events: UnboundedSender<JobEvent>,
}

/// What jobs tell their agent.
pub(crate) enum JobEvent {
    /// The task's prover has a result, which is yet to be stored.
    Proved(Id, SlotState),
    Ended(JobEnd),
    Prepared(usize, SlotId, (Result<(), String>, SlotState)),
    Vacated(SlotId, SlotState),
}

impl AgentContext {
    pub(crate) fn tell(&self, event: JobEvent) {
        // An agent that no longer listens is leaving.
        _ = self.events.send(event);
    }
}
