//! Appending to the log, and following it.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::OptionFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use proofmill_artifacts::{Blobs, Content};
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{Forks, Message, Tip};
use proofmill_store::{
    APPEND_MEMORY, Backoff, Error, LogEntry, Record, Records, Result, Unreadable,
};
use tokio::time::Instant;

use super::message::{
    ResultEvent, STORED, StoredResult, body, fits_log, notice_entry, read_event, result_entry,
};
use crate::routing::{Cancel, Routing};

/// A new leader reads this many entries again, for strays that came while there was none.
const LOOK_BACK: u64 = 16;

/// What the caller knows about when a commit was stored.
#[derive(Clone, Copy, Debug)]
pub enum CommitAge {
    /// Not before this moment.
    Since(Instant),
    /// Nothing: it may have been half applied long ago.
    Unknown,
}

/// What has left the pipeline.
pub struct ResultLog {
    pub(crate) records: Records,
    pub(crate) blobs: Blobs,
    pub(crate) routing: Arc<Routing>,
}

impl ResultLog {
    /// Follows a result queue, or all of them, from the first result that is still kept.
    pub fn follow(
        self: &Arc<Self>,
        queue: Option<&str>,
    ) -> BoxStream<'static, Result<ResultEvent>> {
        let start = (self.clone(), self.records.store().read_log(queue, 0), Forks::default());
        let events = stream::try_unfold(start, |(results, mut log, mut forks)| async move {
            while let Some(entry) = log.try_next().await? {
                let Some(event) = results.event(entry).await? else { continue };
                match &event {
                    ResultEvent::Cancel { from, fork } => forks.begin(*fork, *from),
                    // It was on its way to the log when the cancel came.
                    ResultEvent::Result(late)
                        if forks.cancelled(Tip { block: late.blocks.last, fork: late.fork }) =>
                    {
                        continue;
                    }
                    _ => {}
                }
                return Ok(Some((event, (results, log, forks))));
            }
            Ok(None)
        });
        events.boxed()
    }

    /// Appends those of `messages` that are not in the log yet, in order.
    ///
    /// The store knows an id again for a short time only. A commit that may be older than that,
    /// after a crash or an outage, is first checked against the log itself.
    pub(crate) async fn append(
        &self,
        messages: &[&Message],
        floor: u64,
        age: CommitAge,
    ) -> Result<()> {
        let mut checked = match age {
            CommitAge::Since(decided) => Some(decided),
            CommitAge::Unknown => None,
        };
        let mut missing: BTreeSet<_> = messages.iter().map(|message| message.id).collect();
        for message in messages {
            let (mut entry, mut backoff) = (None, Backoff::default());
            while missing.contains(&message.id) {
                if checked.is_none_or(|checked| checked.elapsed() > APPEND_MEMORY / 3) {
                    let mut log = self.records.store().read_log(Some(&message.queue), floor);
                    while let Some(Some(entry)) = log.try_next().await? {
                        missing.remove(&entry.id);
                    }
                    // The entry is made anew as well, so that its stored parts outlive it.
                    (checked, entry) = (Some(Instant::now()), None);
                } else if let Some(entry) = &entry {
                    match self.records.try_once(self.records.store().append(entry)).await {
                        Ok(()) => drop(missing.remove(&message.id)),
                        Err(error) if error.is_transient() => {
                            self.records.warn_waiting(&error);
                            backoff.wait().await;
                        }
                        Err(error) => return Err(error),
                    }
                } else {
                    match self.log_entry(message).await {
                        Err(Error::Collected(_)) => drop(missing.remove(&message.id)),
                        made => entry = Some(made?),
                    }
                }
            }
            // A restored log may have an entry that is newer than the restored records.
            if entry.is_none()
                && !fits_log(message)
                && self.records.entry(&StoredResult::at(message.id)).await?.is_none()
            {
                match self.store_parts(message).await {
                    Err(Error::Collected(_)) => {}
                    stored => stored?,
                }
            }
        }
        Ok(())
    }

    pub(crate) async fn append_notice(&self, cancel: &Cancel) -> Result<()> {
        let entry = notice_entry(cancel);
        self.records.with_retry(|| self.records.store().append(&entry)).await
    }

    /// Quarantines the stray messages that reach the log. Readers pass over them, but may not write.
    pub(crate) async fn watch_for_strays(&self) -> Result<()> {
        let store = self.records.store();
        if store.ingress().is_none() {
            // No other client can reach this store.
            return Ok(());
        }
        let mut log = store.read_log(None, store.log_floor().saturating_sub(LOOK_BACK));
        while let Some(entry) = log.try_next().await? {
            if let Some(stray) = entry.filter(|entry| read_event(entry).is_none()) {
                self.quarantine_stray(&stray);
            }
        }
        Ok(())
    }

    fn quarantine_stray(&self, entry: &LogEntry) {
        let queue = printable(entry.queue.as_deref().unwrap_or("cancelled"));
        let reason =
            format!("a message among the results of `{queue}` was not written by proofmill");
        let (id, body) = (entry.id.with("quarantined"), entry.body.clone());
        self.records.quarantine().add(Unreadable { id, queue, reason, body, record: None });
    }

    async fn store_parts(&self, message: &Message) -> Result<()> {
        // A cancel may have had them deleted while this process was stalled.
        for blob in message.blobs().map(|blob| blob.id).collect::<Vec<_>>() {
            if self.blobs.gc.is_collected(blob).await? {
                return Err(Error::Collected(blob));
            }
        }
        StoredResult(message.clone()).put(&self.records, &self.routing.delivery()).await
    }

    async fn log_entry(&self, message: &Message) -> Result<LogEntry> {
        if !fits_log(message) {
            self.store_parts(message).await?;
        }
        let body = OptionFuture::from(body(message).map(|body| self.blobs.read_all(body)));
        Ok(result_entry(message, body.await.transpose()?))
    }

    /// `None` for a stray message, and for a result whose payload has expired.
    async fn event(&self, entry: Option<LogEntry>) -> Result<Option<ResultEvent>> {
        let Some(entry) = entry else { return Ok(Some(ResultEvent::CaughtUp)) };
        let mut result = match read_event(&entry) {
            Some(ResultEvent::Result(result)) if entry.headers.contains_key(STORED) => result,
            None => {
                self.quarantine_stray(&entry);
                return Ok(None);
            }
            whole => return Ok(whole),
        };
        match self.records.read(&StoredResult::at(entry.id)).await? {
            Some(StoredResult(stored)) => {
                result.payload = stored.payload.as_ref().map_or(result.payload, Content::from);
                result.attachments = stored.attachments;
            }
            None => {
                let (block, id) = (result.blocks.first, entry.id);
                if entry.body.is_empty() {
                    tracing::warn!(block, %id, "a result is left out, as its payload is no longer kept");
                    return Ok(None);
                }
                tracing::warn!(block, %id, "a result's attachments are no longer kept");
            }
        }
        Ok(Some(ResultEvent::Result(result)))
    }
}
