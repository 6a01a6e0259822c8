//! Starting afresh when the store has gone back in time.

use proofmill_ledger::Ledger;

use crate::failure::{Failure, Result};

/// Why a process opens the ledger.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    First,
    AfterRollback,
}

impl Start {
    /// Tells operators of the rollback, if there was one. For a process that may write.
    pub(crate) async fn note(self, ledger: &Ledger) -> Result<()> {
        if self == Self::AfterRollback {
            proofmill_ledger::rollback::note(&ledger.records).await?;
        }
        Ok(())
    }
}

/// Runs `life`, which opens the ledger, and runs it again after each rollback.
pub(crate) async fn after_each_rollback(
    mut life: impl AsyncFnMut(Start) -> Result<()>,
) -> Result<()> {
    let mut start = Start::First;
    loop {
        match life(start).await {
            Err(Failure::Work(error))
                if error.downcast_ref().is_some_and(proofmill_store::Error::is_rollback) =>
            {
                tracing::error!("{error}. Starting afresh.");
                proofmill_telemetry::count_rollback();
                start = Start::AfterRollback;
            }
            ended => return ended,
        }
    }
}
