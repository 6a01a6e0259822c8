//! A store that goes back in time, because it was restored from a backup or has lost its disk.
//!
//! All that a running process remembers is then suspect: with a cancel that the store no longer
//! has, it would discard new blocks. So it fails with an error that [says so](Error::is_rollback),
//! and its owner opens the ledger anew.

mod detector;
mod repair;

use std::time::Duration;

use proofmill_pipeline::task::Stamp;

pub(crate) use self::detector::Detector;
pub(crate) use self::repair::reconcile_cancels;
use crate::{Error, Key, Kind, Ledger, Result, format};

/// Long enough for whoever has the next shift to see it.
const NOTE_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const GONE_BACK: &str = "the store has gone back in time";

impl Error {
    /// Whether the store has gone back in time. The ledger must then be opened anew.
    pub fn is_rollback(&self) -> bool {
        // Not a variant of its own, which would break programs that match on all of them.
        matches!(self, Self::Local(text) if text.starts_with(GONE_BACK))
    }

    pub(crate) fn rollback(evidence: impl std::fmt::Display) -> Self {
        Self::Local(format!(
            "{GONE_BACK}, as after a restore or a lost disk ({evidence}): work that it no longer \
             has must be submitted again"
        ))
    }
}

fn note_key() -> Key {
    Key::named(Kind::Format, "rollback")
}

/// Leaves word for operators that the store has just gone back in time.
pub async fn note(ledger: &Ledger) -> Result<()> {
    ledger.put(&note_key(), &Stamp::now(), Some(NOTE_LIFETIME)).await.map(drop)
}

/// When the store was found to have gone back in time, if that was within a day.
pub async fn noted(ledger: &Ledger) -> Result<Option<Stamp>> {
    Ok(ledger.get(&note_key()).await?.map(|note| note.record))
}

/// Gives a restored store a new identity, so that no process from before can fail to notice.
pub(crate) async fn announce(ledger: &Ledger) -> Result<()> {
    let identity = Some(ledger.new_id());
    note(ledger).await?;
    format::relabel(ledger, |label, _| label.identity = identity).await
}
