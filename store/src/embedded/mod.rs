//! The store in one local file, for `run`.
//!
//! Nothing in it expires: a state folder can be resumed after any length of time.

mod replay;
mod tables;
mod writer;

use std::path::Path;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_pipeline::task::Id;
use tokio::sync::watch;

use self::writer::Writer;
use crate::{Entry, Error, Filter, Key, LogEntry, LogReader, Result, Revision, Store, Watch};

/// A durable store for one process at a time.
pub struct EmbeddedStore {
    writer: Writer,
}

impl EmbeddedStore {
    /// Opens or creates the store at `path`. A write is on disk when it returns.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { writer: Writer::start(path, true)? })
    }

    /// Creates a store that nobody will open again, and that seldom waits for the disk.
    pub fn scratch(path: &Path) -> Result<Self> {
        Ok(Self { writer: Writer::start(path, false)? })
    }
}

#[async_trait]
impl Store for EmbeddedStore {
    async fn create(&self, key: &Key, value: Bytes) -> Result<Option<Revision>> {
        let key = key.clone();
        self.writer.run(move |tables| tables.create(&key, value)).await
    }

    async fn update(
        &self,
        key: &Key,
        value: Bytes,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        let key = key.clone();
        self.writer.run(move |tables| tables.swap(&key, Some(value), revision)).await
    }

    async fn remove(&self, key: &Key, revision: Revision) -> Result<Option<Revision>> {
        let key = key.clone();
        self.writer.run(move |tables| tables.swap(&key, None, revision)).await
    }

    async fn put(&self, key: &Key, value: Bytes, _lifetime: Option<Duration>) -> Result<Revision> {
        let key = key.clone();
        self.writer.run(move |tables| tables.write(&key, Some(value))).await
    }

    async fn get(&self, key: &Key) -> Result<Option<Entry>> {
        let key = key.clone();
        self.writer.run(move |tables| tables.get(&key)).await
    }

    async fn find(&self, id: Id) -> Result<Option<Entry>> {
        self.writer.run(move |tables| tables.find(id)).await
    }

    fn watch(&self, filters: Vec<Filter>) -> Watch {
        replay::watch(self.writer.clone(), filters)
    }

    async fn put_chunk(&self, blob: Id, index: u64, bytes: Bytes) -> Result<()> {
        self.writer.run(move |tables| tables.put_chunk(blob, index, &bytes)).await
    }

    async fn get_chunk(&self, blob: Id, index: u64) -> Result<Option<Bytes>> {
        self.writer.run(move |tables| tables.get_chunk(blob, index)).await
    }

    async fn delete_chunks(&self, blob: Id) -> Result<()> {
        self.writer.run(move |tables| tables.delete_chunks(blob)).await
    }

    async fn append(&self, entry: &LogEntry) -> Result<()> {
        let entry = entry.clone();
        self.writer.run(move |tables| tables.append(&entry)).await
    }

    fn log_floor(&self) -> u64 {
        *self.writer.log_end.borrow()
    }

    fn read_log(&self, queue: Option<&str>, after: u64) -> LogReader {
        let (writer, queue) = (self.writer.clone(), queue.map(str::to_owned));
        let cursor =
            LogCursor { end: writer.log_end.clone(), writer, position: after, caught_up: false };
        let entries =
            stream::unfold(cursor, |mut cursor| async move { Some((cursor.next().await, cursor)) });
        let wanted = move |entry: &LogEntry| {
            queue.is_none() || entry.queue.is_none() || entry.queue == queue
        };
        entries
            .try_filter(move |entry| std::future::ready(entry.as_ref().is_none_or(&wanted)))
            .boxed()
    }

    async fn usage(&self) -> Result<u64> {
        self.writer.run(|tables| tables.usage()).await
    }
}

struct LogCursor {
    writer: Writer,
    end: watch::Receiver<u64>,
    position: u64,
    caught_up: bool,
}

impl LogCursor {
    async fn next(&mut self) -> Result<Option<LogEntry>> {
        let next = self.position + 1;
        if *self.end.borrow() < next && !std::mem::replace(&mut self.caught_up, true) {
            return Ok(None);
        }
        self.end.wait_for(|&end| end >= next).await.map_err(|_| writer::closed())?;
        let entry = self.writer.run(move |tables| tables.log_entry(next)).await?;
        self.position = next;
        entry
            .map(Some)
            .ok_or_else(|| Error::damaged("the log of results", format!("entry {next} is missing")))
    }
}
