//! A result or the notice of a cancel, in the shape in which a plain NATS client reads it.

use std::collections::BTreeMap;
use std::str::FromStr;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_artifacts::Content;
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::{Attachment, Blocks, Fork, Id, Message, Trace};
use proofmill_store::{APPEND_MEMORY, IN_FLIGHT, Kind, LogEntry, Record, Records, Result};
use serde::{Deserialize, Serialize};

use crate::routing::Cancel;

const BLOCK: &str = "Proofmill-Block";
const LAST_BLOCK: &str = "Proofmill-Last-Block";
const ID: &str = "Proofmill-Id";
const FORK: &str = "Proofmill-Fork";
const PARTIAL: &str = "Proofmill-Partial";
/// What of a result is not in its message: `payload`, `attachments` or both.
pub(super) const STORED: &str = "Proofmill-Stored";

/// Leaves room for the headers in a 1 MiB message.
const LARGEST_BODY: u64 = (1 << 20) - (4 << 10);

/// What a reader of the results meets.
#[derive(Clone, Debug)]
pub enum ResultEvent {
    /// A message that reached a result queue.
    Result(ResultMessage),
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
pub struct ResultMessage {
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

pub(super) fn body(message: &Message) -> Option<Content> {
    message.payload.as_ref().map(Content::from).filter(|payload| payload.size() <= LARGEST_BODY)
}

/// A result that does not fit in the log. It expires by itself.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredResult(pub Message);

impl Record for StoredResult {
    const KIND: Kind = Kind::Result;
}

impl StoredResult {
    /// It is written before its entry in the log, and must not expire before that.
    pub(super) async fn put(&self, records: &Records, delivery: &Delivery) -> Result<()> {
        let lifetime = Some(delivery.keep_results + APPEND_MEMORY);
        records.put(&Self::at(self.0.id), self, lifetime).await.map(drop)
    }

    /// Gives them all the lifetime of a new `keep_results`.
    pub(crate) async fn renew_all(records: &Records, delivery: &Delivery) -> Result<()> {
        let results = stream::iter(records.list::<Self>().await?);
        let each = results.map(|result| async move { result.put(records, delivery).await });
        each.buffered(IN_FLIGHT).try_collect().await
    }
}

pub(super) fn result_entry(message: &Message, body: Option<Bytes>) -> LogEntry {
    let lineage = &message.lineage;
    let mut headers = headers([
        (BLOCK, lineage.blocks.first.to_string()),
        (LAST_BLOCK, lineage.blocks.last.to_string()),
        (ID, message.id.to_string()),
        (FORK, lineage.fork.to_string()),
    ]);
    headers.extend(lineage.partial.then(|| (PARTIAL.to_owned(), true.to_string())));
    headers.extend(lineage.trace.map(|trace| (Trace::HEADER.to_owned(), trace.to_string())));
    let stored =
        [body.is_none().then_some("payload"), message.attachments.first().map(|_| "attachments")];
    let stored: Vec<_> = stored.into_iter().flatten().collect();
    headers.extend((!stored.is_empty()).then(|| (STORED.to_owned(), stored.join(", "))));
    let (queue, body) = (Some(message.queue.clone()), body.unwrap_or_default());
    LogEntry { queue, id: message.id, headers, body }
}

pub(super) fn notice_entry(&Cancel { from, fork, .. }: &Cancel) -> LogEntry {
    let headers = headers([(BLOCK, from.to_string()), (FORK, fork.to_string())]);
    let body = format!(r#"{{"from_block":{from},"fork":{fork}}}"#).into();
    LogEntry { queue: None, id: Cancel::key(fork).id, headers, body }
}

/// The first block and the fork of a cancel, if `entry` is its notice.
pub(crate) fn read_notice(entry: &LogEntry) -> Option<(u64, Fork)> {
    let (from, fork) = (header(entry, BLOCK)?, header(entry, FORK)?);
    (entry.queue.is_none() && entry.id == Cancel::key(fork).id).then_some((from, fork))
}

/// What the log itself holds of a result or a notice, if `entry` is one.
pub(super) fn read_event(entry: &LogEntry) -> Option<ResultEvent> {
    let Some(queue) = entry.queue.clone() else {
        return read_notice(entry).map(|(from, fork)| ResultEvent::Cancel { from, fork });
    };
    Some(ResultEvent::Result(ResultMessage {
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
