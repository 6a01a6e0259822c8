//! Messages that nothing will process, kept with the reason for `keep_done`.

use proofmill_pipeline::task::{Blob, Id, Task};
use serde::{Deserialize, Serialize};

use crate::{Content, Ending, Error, Key, Kind, Ledger, Owner, Result};

/// A message that was malformed, a duplicate, or too late for its group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejected {
    /// The queue that it was meant for.
    pub queue: String,
    /// Its block, if it has one.
    pub block: Option<u64>,
    /// Why it was set aside.
    pub reason: String,
    /// Whether this is to be expected of a healthy pipeline, as duplicates and late inputs are.
    pub routine: bool,
    /// The message itself. `None` for a duplicate, whose like is already known.
    pub body: Option<Blob>,
}

impl Ledger {
    /// Sets aside a collector input whose group has closed without it. Says whether it was one.
    pub async fn reject_late(&self, key: &Key) -> Result<bool> {
        let Some(task) = self.get::<Task>(key).await?.filter(|task| task.record.is_open()) else {
            return Ok(false);
        };
        let message = task.record.message;
        if let Some(payload) = &message.payload {
            let reason = format!("it came after its group at `{}` had closed", key.reader);
            let block = Some(message.lineage.blocks.first);
            let rejected =
                Rejected { queue: message.queue, block, reason, routine: true, body: None };
            match self.reject(key.id.with("late"), rejected, Some(payload.into())).await {
                // Another collector was quicker.
                Err(Error::Collected(_)) => return Ok(false),
                kept => kept?,
            }
        }
        Ok(self.discard(key, Ending::Late).await? && message.payload.is_some())
    }

    pub(crate) async fn reject(
        &self,
        id: Id,
        mut rejected: Rejected,
        body: Option<Content>,
    ) -> Result<()> {
        if let Some(body) = body {
            rejected.body = Some(self.store_blob(Owner::Record(id), body).await?);
        }
        let lifetime = Some(self.delivery().keep_done);
        self.put(&Key::new(Kind::Rejected, id), &rejected, lifetime).await.map(drop)
    }
}
