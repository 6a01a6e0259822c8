//! Fetching the record and the input of a next task while the present one runs.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use proofmill_pipeline::task::{Id, Task};
use proofmill_scheduler::protocol::Assignment;
use proofmill_store::{Entry, Result};
use tokio_util::task::AbortOnDropHandle;

use crate::context::AgentContext;

#[derive(Default)]
pub(crate) struct Prefetches(BTreeMap<Id, Prefetch>);

/// The runner keeps the input for as long as this lives.
pub(crate) struct Prefetch {
    record: Arc<OnceLock<Entry>>,
    _fetching: AbortOnDropHandle<()>,
}

impl Prefetches {
    /// Fetches for these tasks, and for no others.
    pub(crate) fn keep_to(&mut self, next: &[Assignment], context: &Arc<AgentContext>) {
        self.0.retain(|task, _| next.iter().any(|assignment| assignment.key.id == *task));
        for assignment in next {
            self.0
                .entry(assignment.key.id)
                .or_insert_with(|| Prefetch::start(assignment.clone(), context.clone()));
        }
    }

    pub(crate) fn take(&mut self, task: Id) -> Option<Prefetch> {
        self.0.remove(&task)
    }
}

impl Prefetch {
    fn start(assignment: Assignment, context: Arc<AgentContext>) -> Self {
        let record = Arc::new(OnceLock::new());
        let shared = record.clone();
        let fetching = async move {
            // The attempt meets the same fault, and reports it.
            if let Err(cause) = fetch(&assignment, &context, &shared).await {
                tracing::debug!(task = %assignment.key.id, "not fetched ahead: {cause}");
            }
        };
        Self { record, _fetching: AbortOnDropHandle::new(tokio::spawn(fetching)) }
    }

    pub(crate) fn record(&self) -> Option<Entry> {
        self.record.get().cloned()
    }
}

async fn fetch(
    assignment: &Assignment,
    context: &AgentContext,
    record: &OnceLock<Entry>,
) -> Result<()> {
    let AgentContext { ledger, runner, .. } = context;
    let entry = match assignment.entry() {
        Some(entry) => Some(entry),
        None => ledger.records.entry(&assignment.key).await?,
    };
    let Some(entry) = entry.filter(|entry| entry.revision == assignment.revision) else {
        return Ok(());
    };
    let entry = record.get_or_init(|| entry);
    if assignment.prefetch {
        runner.prefetch(ledger, &entry.decode::<Task>()?.message).await?;
    }
    Ok(())
}
