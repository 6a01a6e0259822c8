//! The few operations that the ledger needs, and the two stores that offer them.

mod embedded;
mod nats;

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};

pub use embedded::EmbeddedStore;
pub(crate) use nats::Letter;
pub use nats::{
    Limit, Login, Mailbox, NatsOptions, NatsPipeline, NatsStore, Producer, StreamUsage, Tls,
    TrailStream,
};

use crate::{Filter, Key, Result};

/// The place of a write among all writes to the records.
pub type Revision = u64;

/// The least time for which [`Store::append`] knows an id again.
pub const APPEND_MEMORY: Duration = Duration::from_secs(60);

/// A record as it was read.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Where it lives.
    pub key: Key,
    /// When it was written.
    pub revision: Revision,
    /// Its stored form.
    pub value: Bytes,
}

/// What a watch yields. It may lag, and it may skip a value that has since been overwritten.
#[derive(Clone, Debug)]
pub enum Event {
    /// Forget everything: a replay follows. Every watch starts so, and again after a break.
    Reset,
    /// A record was written.
    Put(Entry),
    /// A record was removed.
    Removed(Key, Revision),
    /// The replay has ended. It showed every write from before the watch was opened.
    CaughtUp,
}

/// An endless stream of changes, in the order in which they were written. A replay keeps that order
/// only within each filter.
pub type Watch = BoxStream<'static, Result<Event>>;

/// An entry in the log of results, in the shape in which a plain NATS client reads it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    /// The result queue, or `None` for the notice of a cancel.
    pub queue: Option<String>,
    /// The same on every try to append it.
    pub id: Id,
    /// What is known about it.
    pub headers: BTreeMap<String, String>,
    /// The payload.
    #[serde(skip)]
    pub body: Bytes,
}

/// An endless stream of log entries. It yields `None` once, on reaching what was the end.
pub type LogReader = BoxStream<'static, Result<Option<LogEntry>>>;

/// Records with compare-and-set, chunks of blobs, and a log of results.
///
/// A write that returns an error may have happened. A write that returns `None` met another value.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Writes a record, unless any key with its id holds one: a done marker, for instance.
    /// An id whose record was removed may be refused for a while, too.
    async fn create(&self, key: &Key, value: Bytes) -> Result<Option<Revision>>;

    /// Replaces a record, if it is still at `revision`.
    async fn update(&self, key: &Key, value: Bytes, revision: Revision)
    -> Result<Option<Revision>>;

    /// Removes a record, if it is still at `revision`.
    async fn remove(&self, key: &Key, revision: Revision) -> Result<Option<Revision>>;

    /// Writes a record, whatever is there. After `lifetime` the store may drop it, and tell no watch.
    async fn put(&self, key: &Key, value: Bytes, lifetime: Option<Duration>) -> Result<Revision>;

    /// Reads a record, never from a replica that lags.
    async fn get(&self, key: &Key) -> Result<Option<Entry>>;

    /// Reads the record with this id, of whatever kind, other than a done marker.
    /// Once its id has a done marker, a record may or may not be found.
    async fn find(&self, id: Id) -> Result<Option<Entry>>;

    /// Replays the records that `filters` pick, and then follows them.
    fn watch(&self, filters: Vec<Filter>) -> Watch;

    /// No fewer than the records that `filters` pick, if the store can tell without a replay.
    async fn count(&self, filters: &[Filter]) -> Result<Option<u64>> {
        let _ = filters;
        Ok(None)
    }

    /// Writes one chunk of a blob. A chunk is always written with the same bytes.
    async fn put_chunk(&self, blob: Id, index: u64, bytes: Bytes) -> Result<()>;

    /// Reads one chunk of a blob.
    async fn get_chunk(&self, blob: Id, index: u64) -> Result<Option<Bytes>>;

    /// Deletes every chunk of a blob.
    async fn delete_chunks(&self, blob: Id) -> Result<()>;

    /// Adds to the log, unless this id was added within [`APPEND_MEMORY`].
    async fn append(&self, entry: &LogEntry) -> Result<()>;

    /// A position that the log is known to have reached.
    fn log_floor(&self) -> u64;

    /// Reads the log after a position: one queue or all of them, and the notices.
    fn read_log(&self, queue: Option<&str>, after: u64) -> LogReader;

    /// The bytes that the store holds.
    async fn usage(&self) -> Result<u64>;

    /// Sets how long the log and the trail keep their entries, which deletes any that are older,
    /// and raises the limit on waiting entry messages. Opening a store changes none of these.
    async fn apply_delivery(&self, _delivery: &Delivery) -> Result<()> {
        Ok(())
    }

    /// How long the log keeps an entry at present, if the store itself expires them.
    async fn retention(&self) -> Result<Option<Duration>> {
        Ok(None)
    }

    /// A count that rises whenever contact with the store has been lost, however briefly.
    fn interruptions(&self) -> u64 {
        0
    }

    /// The revision of the latest write, or 0 if any part of the store is missing. `None` for a
    /// store that cannot go back in time under a running process.
    async fn last_revision(&self) -> Result<Option<Revision>> {
        Ok(None)
    }

    /// The last notice in the log, if the log can be from a later moment than the records.
    async fn last_notice(&self) -> Result<Option<LogEntry>> {
        Ok(None)
    }

    /// Where the trail goes, if one is kept.
    fn trail(&self) -> Option<&TrailStream> {
        None
    }

    /// What plain NATS clients have published, where they can.
    fn mailbox(&self) -> Option<Mailbox> {
        None
    }
}
