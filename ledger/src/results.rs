//! The log of results: writing each one once, and reading them back.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use proofmill_pipeline::task::{Attachment, Blocks, Fork, Forks, Id, Message, Tip, Trace};
use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::store::{APPEND_MEMORY, LogEntry};
use crate::{Cancel, Content, Error, Freshness, Key, Kind, Ledger, Result, Versioned};

const BLOCK: &str = "Proofmill-Block";
const LAST_BLOCK: &str = "Proofmill-Last-Block";
const ID: &str = "Proofmill-Id";
const FORK: &str = "Proofmill-Fork";
const PARTIAL: &str = "Proofmill-Partial";
/// What of a result is not in its message: `payload`, `attachments` or both.
const STORED: &str = "Proofmill-Stored";

/// Leaves room for the headers in a 1 MiB message.
const LARGEST_BODY: u64 = (1 << 20) - (4 << 10);
/// A new leader reads this many entries again, for strays that came while there was none.
const LOOK_BACK: u64 = 16;

/// What a reader of the results meets.
#[derive(Clone, Debug)]
pub enum Released {
    /// A message that reached a result queue.
    Result(Outcome),
    /// The earlier results that reach block `from` or later have been overtaken by a reorg.
    Cancel {
        /// The first cancelled block.
        from: u64,
        /// The fork that replaces them.
        fork: Fork,
    },
    /// All that was there when reading began has been read.
    CaughtUp,
}

/// A message that reached a result queue.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// The result queue.
    pub queue: String,
    /// The message's id.
    pub id: Id,
    /// The blocks it covers.
    pub blocks: Blocks,
    /// The fork that they belong to.
    pub fork: Fork,
    /// Whether a collector gave up on some of what should be in it.
    pub partial: bool,
    /// Its JSON, on one line.
    pub payload: Content,
    /// Its files.
    pub attachments: Vec<Attachment>,
}

/// Whether the log can hold all of `message`, so that its blobs need not stay.
pub(crate) fn fits_log(message: &Message) -> bool {
    message.attachments.is_empty() && body(message).is_some()
}

fn body(message: &Message) -> Option<Content> {
    message.payload.as_ref().map(Content::from).filter(|payload| payload.size() <= LARGEST_BODY)
}

impl Ledger {
    /// Follows a result queue, or all of them, from the first result that is still kept.
    pub fn results(&self, queue: Option<&str>) -> BoxStream<'static, Result<Released>> {
        let start = (self.clone(), self.store().read_log(queue, 0), Forks::default());
        let released = stream::try_unfold(start, |(ledger, mut log, mut forks)| async move {
            while let Some(entry) = log.try_next().await? {
                let released = match entry {
                    Some(entry) => match ledger.released(entry).await? {
                        Some(released) => released,
                        None => continue,
                    },
                    None => Released::CaughtUp,
                };
                match &released {
                    Released::Cancel { from, fork } => forks.begin(*fork, *from),
                    // It was on its way to the log when the cancel came.
                    Released::Result(late)
                        if forks.cancelled(Tip { block: late.blocks.last, fork: late.fork }) =>
                    {
                        continue;
                    }
                    _ => {}
                }
                return Ok(Some((released, (ledger, log, forks))));
            }
            Ok(None)
        });
        released.boxed()
    }

    /// Appends those of `messages` that are not in the log yet, in order.
    ///
    /// The store knows an id again for a short time only. A decision that may be older than that,
    /// after a crash or an outage, is first checked against the log itself.
    pub(crate) async fn append_results(
        &self,
        messages: &[&Message],
        floor: u64,
        freshness: Freshness,
    ) -> Result<()> {
        let mut checked = match freshness {
            Freshness::Since(decided) => Some(decided),
            Freshness::Unknown => None,
        };
        let mut missing: BTreeSet<_> = messages.iter().map(|message| message.id).collect();
        for message in messages {
            let (mut entry, mut backoff) = (None, Backoff::default());
            while missing.contains(&message.id) {
                if checked.is_none_or(|checked| checked.elapsed() > APPEND_MEMORY / 3) {
                    let mut log = self.store().read_log(Some(&message.queue), floor);
                    while let Some(Some(entry)) = log.try_next().await? {
                        missing.remove(&entry.id);
                    }
                    // The entry is made anew as well, so that its stored parts outlive it.
                    (checked, entry) = (Some(Instant::now()), None);
                } else if let Some(entry) = &entry {
                    match self.guard().once(self.store().append(entry)).await {
                        Ok(()) => drop(missing.remove(&message.id)),
                        Err(error) if error.is_passing() => {
                            self.complain(&error);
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
        }
        Ok(())
    }

    pub(crate) async fn append_notice(&self, id: Id, cancel: &Cancel) -> Result<()> {
        let headers = headers([(BLOCK, cancel.from.to_string()), (FORK, cancel.fork.to_string())]);
        let body = format!(r#"{{"from_block":{},"fork":{}}}"#, cancel.from, cancel.fork).into();
        let entry = LogEntry { queue: None, id, headers, body };
        self.patiently(|| self.store().append(&entry)).await
    }

    async fn log_entry(&self, message: &Message) -> Result<LogEntry> {
        let lineage = &message.lineage;
        let mut headers = headers([
            (BLOCK, lineage.blocks.first.to_string()),
            (LAST_BLOCK, lineage.blocks.last.to_string()),
            (ID, message.id.to_string()),
            (FORK, lineage.fork.to_string()),
        ]);
        headers.extend(lineage.partial.then(|| (PARTIAL.to_owned(), true.to_string())));
        headers.extend(lineage.trace.map(|trace| (Trace::HEADER.to_owned(), trace.to_string())));
        let body = body(message);
        if !fits_log(message) {
            // A cancel may have had them deleted while this process was stalled.
            for blob in message.blobs().map(|blob| blob.id).collect::<Vec<_>>() {
                if self.is_collected(blob).await? {
                    return Err(Error::Collected(blob));
                }
            }
            // It is written before its entry, and must not expire before it.
            let lifetime = Some(self.delivery().keep_results + APPEND_MEMORY);
            self.put(&Key::new(Kind::Result, message.id), message, lifetime).await?;
            let parts = [
                body.is_none().then_some("payload"),
                message.attachments.first().map(|_| "attachments"),
            ];
            headers.insert(
                STORED.to_owned(),
                parts.into_iter().flatten().collect::<Vec<_>>().join(", "),
            );
        }
        let body = match body {
            Some(body) => self.read_all(body).await?,
            None => Bytes::new(),
        };
        Ok(LogEntry { queue: Some(message.queue.clone()), id: message.id, headers, body })
    }

    /// `None` for a stray message, and for a result whose payload has expired.
    async fn released(&self, entry: LogEntry) -> Result<Option<Released>> {
        let mut outcome = match read(&entry) {
            Some(Released::Result(outcome)) if entry.headers.contains_key(STORED) => outcome,
            None => {
                self.quarantine().stray(&entry);
                return Ok(None);
            }
            whole => return Ok(whole),
        };
        match self.get::<Message>(&Key::new(Kind::Result, entry.id)).await? {
            Some(Versioned { record: stored, .. }) => {
                outcome.payload = stored.payload.as_ref().map_or(outcome.payload, Content::from);
                outcome.attachments = stored.attachments;
            }
            None => {
                let (block, id) = (outcome.blocks.first, entry.id);
                if entry.body.is_empty() {
                    tracing::warn!(block, %id, "a result is left out, as its payload is no longer kept");
                    return Ok(None);
                }
                tracing::warn!(block, %id, "a result's attachments are no longer kept");
            }
        }
        Ok(Some(Released::Result(outcome)))
    }
}

/// Quarantines the stray messages that reach the log. Readers pass over them, but may not write.
pub(crate) async fn watch_for_strays(ledger: &Ledger) -> Result<()> {
    if ledger.store().mailbox().is_none() {
        // No other client can reach this store.
        return Ok(());
    }
    let mut log =
        ledger.store().read_log(None, ledger.store().log_floor().saturating_sub(LOOK_BACK));
    while let Some(entry) = log.try_next().await? {
        if let Some(stray) = entry.filter(|entry| read(entry).is_none()) {
            ledger.quarantine().stray(&stray);
        }
    }
    Ok(())
}

/// The first block and the fork of a cancel, if `entry` is its notice.
pub(crate) fn notice(entry: &LogEntry) -> Option<(u64, Fork)> {
    let (from, fork) = (header(entry, BLOCK)?, header(entry, FORK)?);
    (entry.queue.is_none() && entry.id == Cancel::key(fork).id).then_some((from, fork))
}

/// What the log itself holds of a result or a notice, if `entry` is one.
fn read(entry: &LogEntry) -> Option<Released> {
    let Some(queue) = entry.queue.clone() else {
        return notice(entry).map(|(from, fork)| Released::Cancel { from, fork });
    };
    Some(Released::Result(Outcome {
        queue,
        id: entry.id,
        blocks: Blocks { first: header(entry, BLOCK)?, last: header(entry, LAST_BLOCK)? },
        fork: header(entry, FORK)?,
        partial: entry.headers.contains_key(PARTIAL),
        payload: Content::Memory(entry.body.clone()),
        attachments: Vec::new(),
    }))
}

fn headers<const N: usize>(pairs: [(&str, String); N]) -> BTreeMap<String, String> {
    pairs.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

fn header<T: FromStr>(entry: &LogEntry, name: &str) -> Option<T> {
    entry.headers.get(name)?.parse().ok()
}
