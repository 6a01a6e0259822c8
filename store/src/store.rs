//! The few operations that a store must offer.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Id;

use crate::{
    Bus, Entry, Filter, HistoryStream, IngressStream, Key, LogEntry, LogReader, Result, Revision,
    Watch,
};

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

    /// No fewer than the records that the filters pick, if the store can tell without a replay.
    async fn count(&self, _filters: &[Filter]) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Writes one chunk of a blob. A chunk is always written with the same bytes.
    async fn put_chunk(&self, blob: Id, index: u64, bytes: Bytes) -> Result<()>;

    /// Reads one chunk of a blob.
    async fn get_chunk(&self, blob: Id, index: u64) -> Result<Option<Bytes>>;

    /// Deletes every chunk of a blob.
    async fn delete_chunks(&self, blob: Id) -> Result<()>;

    /// Adds to the log, unless this id was added within [`APPEND_MEMORY`](crate::APPEND_MEMORY).
    async fn append(&self, entry: &LogEntry) -> Result<()>;

    /// A position that the log is known to have reached.
    fn log_floor(&self) -> u64;

    /// Reads the log after a position: one queue or all of them, and the notices.
    fn read_log(&self, queue: Option<&str>, after: u64) -> LogReader;

    /// The bytes that the store holds.
    async fn usage(&self) -> Result<u64>;

    /// Sets how long the log and the history keep their entries, which deletes any that are older,
    /// and raises the limit on waiting ingress messages. Opening a store changes none of these.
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

    /// The bus, if more than one process can use the store.
    fn bus(&self) -> Option<&dyn Bus> {
        None
    }

    /// Where the history goes, if one is kept.
    #[expect(deprecated, reason = "a store may have the old name alone")]
    fn history(&self) -> Option<&HistoryStream> {
        self.trail()
    }

    /// What plain NATS clients have published, where they can.
    #[expect(deprecated, reason = "a store may have the old name alone")]
    fn ingress(&self) -> Option<IngressStream> {
        self.mailbox()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `history`")]
    fn trail(&self) -> Option<&HistoryStream> {
        None
    }

    #[doc(hidden)]
    #[deprecated(note = "use `ingress`")]
    fn mailbox(&self) -> Option<IngressStream> {
        None
    }
}
