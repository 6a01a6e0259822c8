//! Messages that nothing will process, kept with the reason for `keep_done`.

use std::sync::Arc;

use futures_util::{StreamExt, TryFutureExt, stream};
use proofmill_artifacts::{Content, Owner};
use proofmill_pipeline::task::{Blob, Id, Task};
use proofmill_store::{Error, IN_FLIGHT, Key, Kind, Record, Result, Unreadable};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::{DoneReason, Tasks};

/// A message that was malformed, a duplicate, or too late for its group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejected {
    /// The queue that it was meant for.
    pub queue: String,
    /// Its block, if it has one.
    pub block: Option<u64>,
    /// Why it was rejected.
    pub reason: String,
    /// Whether this is to be expected of a healthy pipeline, as duplicates and late inputs are.
    pub routine: bool,
    /// The message itself. `None` for a duplicate, whose like is already known.
    pub body: Option<Blob>,
}

impl Record for Rejected {
    const KIND: Kind = Kind::Rejected;
}

/// Keeps rejected messages, where an operator finds them.
pub struct Rejects(pub(crate) Arc<Tasks>);

impl Rejects {
    /// Moves what is quarantined among the rejected. Any number of processes may, to the same effect.
    pub(crate) async fn take_in(self: Arc<Self>, mut quarantined: UnboundedReceiver<Unreadable>) {
        let each = stream::poll_fn(|context| quarantined.poll_recv(context));
        let moving = each.for_each_concurrent(IN_FLIGHT, |item| {
            let id = item.id;
            self.move_in(item).unwrap_or_else(
                move |cause| tracing::warn!(%id, "a quarantined item stays where it is: {cause}"),
            )
        });
        moving.await;
    }

    async fn move_in(&self, item: Unreadable) -> Result<()> {
        let Unreadable { id, queue, reason, body, record } = item;
        if !self.0.is_used(id).await? {
            let rejected = Rejected { queue, block: None, reason, routine: false, body: None };
            self.reject(id, rejected, Some(Content::Memory(body))).await?;
        }
        if let Some((key, revision)) = record {
            self.0.records.remove(&key, revision).await?;
        }
        Ok(())
    }

    /// Rejects a collector input whose group has closed without it. Says whether it was one.
    pub async fn reject_late(&self, key: &Key) -> Result<bool> {
        let task = self.0.records.read(key).await?.filter(Task::is_open);
        let Some(Task { message, .. }) = task else { return Ok(false) };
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
        Ok(self.0.discard(key, DoneReason::Late).await? && message.payload.is_some())
    }

    pub(crate) async fn reject(
        &self,
        id: Id,
        mut rejected: Rejected,
        body: Option<Content>,
    ) -> Result<()> {
        if let Some(body) = body {
            rejected.body = Some(self.0.blobs.store(Owner::Record(id), body).await?);
        }
        let lifetime = Some(self.0.routing.delivery().keep_done);
        self.0.records.put(&Rejected::at(id), &rejected, lifetime).await.map(drop)
    }
}
