//! The store on NATS JetStream.

mod access;
mod account;
mod api;
mod connect;
mod consumer;
mod count;
mod create;
mod denial;
mod feed;
mod leaf;
mod mailbox;
mod pipeline;
mod placement;
mod producer;
mod snapshot;
mod streams;
mod trail;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::{
    NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_MESSAGE_ID, NATS_MESSAGE_TTL, NATS_ROLLUP,
};
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, future};
use proofmill_pipeline::file::{Delivery, Pipeline};
use proofmill_pipeline::task::Id;
use tokio_util::task::AbortOnDropHandle;

pub use self::access::{Login, Tls};
pub use self::account::Limit;
use self::api::{Api, Stored};
pub use self::connect::NatsOptions;
use self::feed::{Item, Restart};
pub(crate) use self::mailbox::Letter;
pub use self::mailbox::Mailbox;
pub use self::pipeline::{NatsPipeline, StreamUsage};
pub use self::producer::Producer;
use self::streams::Streams;
pub use self::trail::TrailStream;
use super::{Entry, Event, LogEntry, LogReader, Revision, Store, Watch};
use crate::{Error, Filter, Key, Kind, Result};

/// Makes the expected sequence apply to other subjects than the one written. Wildcards are allowed.
const EXPECTED_SUBJECT: &str = "Nats-Expected-Last-Subject-Sequence-Subject";

/// A removal is an empty message that tells the watches. One that may have missed it, because it
/// broke off or fell this far behind, starts again from a replay.
const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(30);

/// A pipeline's streams on a NATS server or cluster.
pub struct NatsStore {
    api: Api,
    /// Blobs have a connection of their own, so that no heartbeat queues behind a witness.
    bulk: Api,
    streams: Streams,
    trail: TrailStream,
    log_floor: AtomicU64,
    _split_watch: Option<AbortOnDropHandle<()>>,
}

impl NatsStore {
    /// Connects, checks the server, and creates the pipeline's streams if nobody has, unless it
    /// only looks. [`NatsPipeline`] does the same in a JetStream domain.
    pub async fn connect(options: &NatsOptions, pipeline: &Pipeline) -> Result<Self> {
        NatsPipeline::connect(options, None, pipeline).await?.open().await
    }

    async fn write(&self, key: &Key, headers: HeaderMap, value: Bytes) -> Result<Option<Revision>> {
        self.api.publish(self.streams.records.subject(key), headers, value).await
    }

    async fn last(&self, pattern: impl std::fmt::Display) -> Result<Option<Entry>> {
        let records = &self.streams.records;
        let Some(stored) = self.api.last(&records.name, &records.subject(pattern)).await? else {
            return Ok(None);
        };
        Ok(match event(records, stored) {
            Event::Put(entry) => Some(entry),
            _ => None,
        })
    }
}

#[async_trait]
impl Store for NatsStore {
    async fn create(&self, key: &Key, value: Bytes) -> Result<Option<Revision>> {
        let mut headers = expecting(0);
        headers.insert(
            EXPECTED_SUBJECT,
            self.streams.records.subject(format_args!("*.*.*.{}", key.id)),
        );
        self.write(key, headers, value).await
    }

    async fn update(
        &self,
        key: &Key,
        value: Bytes,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        self.write(key, purging(expecting(revision)), value).await
    }

    /// A tombstone that expired with a value still beneath it would bring the record back, and a
    /// server can die between a write and its purge. So only the second tombstone expires: beneath
    /// it there is at worst the first.
    async fn remove(&self, key: &Key, revision: Revision) -> Result<Option<Revision>> {
        let Some(removal) = self.write(key, purging(expecting(revision)), Bytes::new()).await?
        else {
            return Ok(None);
        };
        let headers = expiring(purging(expecting(removal)), TOMBSTONE_LIFETIME);
        if let Err(cause) = self.write(key, headers, Bytes::new()).await {
            tracing::debug!("the tombstone of {key} may stay: {cause}");
        }
        Ok(Some(removal))
    }

    async fn put(&self, key: &Key, value: Bytes, lifetime: Option<Duration>) -> Result<Revision> {
        let headers = match lifetime {
            Some(lifetime) => expiring(HeaderMap::new(), lifetime),
            None => purging(HeaderMap::new()),
        };
        let written = self.write(key, headers, value).await?;
        written.ok_or_else(|| Error::Unavailable(format!("the server refused to write {key}")))
    }

    async fn get(&self, key: &Key) -> Result<Option<Entry>> {
        self.last(key).await
    }

    async fn find(&self, id: Id) -> Result<Option<Entry>> {
        let last = self.last(format!("*.*.*.{id}")).await?;
        Ok(last.filter(|entry| entry.key.kind != Kind::Done && entry.key.id == id))
    }

    fn watch(&self, filters: Vec<Filter>) -> Watch {
        let records = self.streams.records.clone();
        let subjects = filters.iter().map(|filter| records.subject(filter)).collect();
        let items = feed::follow(self.api.clone(), records.name.clone(), subjects, Restart::Replay);
        items
            .map(move |item| match item? {
                Item::Reset => Ok(Event::Reset),
                Item::Message(stored) => Ok(event(&records, stored)),
                Item::CaughtUp => Ok(Event::CaughtUp),
            })
            .boxed()
    }

    async fn count(&self, filters: &[Filter]) -> Result<Option<u64>> {
        // Tombstones count too.
        let records = &self.streams.records;
        let subjects = filters.iter().map(|filter| records.subject(filter)).collect();
        count::count(&self.api, &records.name, subjects).await
    }

    async fn put_chunk(&self, blob: Id, index: u64, bytes: Bytes) -> Result<()> {
        let subject = self.streams.blobs.subject(format_args!("{blob}.{index}"));
        self.bulk.publish(subject, HeaderMap::new(), bytes).await.map(drop)
    }

    async fn get_chunk(&self, blob: Id, index: u64) -> Result<Option<Bytes>> {
        let blobs = &self.streams.blobs;
        let subject = blobs.subject(format_args!("{blob}.{index}"));
        // Chunks never change, so any replica will do. Only the leader can say that one is absent.
        match self.bulk.direct(&blobs.name, &subject).await {
            Some(bytes) => Ok(Some(bytes)),
            None => Ok(self.bulk.last(&blobs.name, &subject).await?.map(|stored| stored.body)),
        }
    }

    async fn delete_chunks(&self, blob: Id) -> Result<()> {
        let blobs = &self.streams.blobs;
        self.bulk.purge(&blobs.name, &blobs.subject(format!("{blob}.*"))).await
    }

    async fn append(&self, entry: &LogEntry) -> Result<()> {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_MESSAGE_ID, entry.id.to_string());
        for (name, value) in &entry.headers {
            headers.insert(name.as_str(), value.as_str());
        }
        let subject = self.streams.log_subject(entry.queue.as_deref());
        if let Some(position) = self.api.publish(subject, headers, entry.body.clone()).await? {
            self.log_floor.fetch_max(position, Ordering::Relaxed);
        }
        Ok(())
    }

    fn log_floor(&self) -> u64 {
        self.log_floor.load(Ordering::Relaxed)
    }

    fn read_log(&self, queue: Option<&str>, after: u64) -> LogReader {
        let log = self.streams.log.clone();
        let subjects = vec![log.subject(queue.unwrap_or(">")), self.streams.log_subject(None)];
        let items =
            feed::follow(self.api.clone(), log.name.clone(), subjects, Restart::Resume { after });
        let entries = items.filter_map(move |item| {
            future::ready(match item {
                Ok(Item::Reset) => None,
                Ok(Item::CaughtUp) => Some(Ok(None)),
                Ok(Item::Message(stored)) => Some(Ok(Some(log_entry(&log, stored)))),
                Err(error) => Some(Err(error)),
            })
        });
        entries.boxed()
    }

    async fn usage(&self) -> Result<u64> {
        let Streams { records, blobs, log, .. } = &self.streams;
        let states =
            future::try_join_all([records, blobs, log].map(|stream| self.api.state(&stream.name)));
        Ok(states.await?.iter().map(|state| state.bytes).sum())
    }

    async fn apply_delivery(&self, delivery: &Delivery) -> Result<()> {
        self.streams.apply(&self.api, delivery).await?;
        self.trail.set_max_age(delivery.keep_results).await
    }

    async fn retention(&self) -> Result<Option<Duration>> {
        let config = self.api.config(&self.streams.log.name).await?;
        Ok(config["max_age"].as_u64().filter(|&age| age > 0).map(Duration::from_nanos))
    }

    fn interruptions(&self) -> u64 {
        self.api.interruptions() + self.bulk.interruptions()
    }

    async fn last_revision(&self) -> Result<Option<Revision>> {
        let Streams { records, blobs, log, mailbox, .. } = &self.streams;
        let ends = [records, blobs, log, mailbox].map(|stream| self.api.end(&stream.name));
        let ends: Option<Vec<_>> = future::try_join_all(ends).await?.into_iter().collect();
        Ok(Some(ends.map_or(0, |ends| ends[0])))
    }

    async fn last_notice(&self) -> Result<Option<LogEntry>> {
        let log = &self.streams.log;
        let stored = self.api.last(&log.name, &self.streams.log_subject(None)).await?;
        Ok(stored.map(|stored| log_entry(log, stored)))
    }

    fn trail(&self) -> Option<&TrailStream> {
        Some(&self.trail)
    }

    fn mailbox(&self) -> Option<Mailbox> {
        Some(Mailbox::new(self.api.clone(), self.streams.mailbox.clone()))
    }
}

fn expecting(revision: Revision) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, revision.to_string());
    headers
}

/// Has the server delete the subject's earlier messages, in a way that outlasts its crash.
fn purging(mut headers: HeaderMap) -> HeaderMap {
    headers.insert(NATS_ROLLUP, "sub");
    headers
}

fn expiring(mut headers: HeaderMap, lifetime: Duration) -> HeaderMap {
    // The server counts whole seconds.
    headers.insert(NATS_MESSAGE_TTL, lifetime.as_millis().div_ceil(1000).max(1).to_string());
    headers
}

fn event(records: &streams::Stream, stored: Stored) -> Event {
    let (tail, revision) = (records.tail(&stored.subject).unwrap_or_default(), stored.sequence);
    match tail.parse() {
        Ok(key) if stored.body.is_empty() => Event::Removed(key, revision),
        Ok(key) => Event::Put(Entry { key, revision, value: stored.body }),
        // With its subject in front it decodes as nothing, and so the ledger quarantines it.
        Err(_) => Event::Put(Entry {
            key: Key::new(Kind::Rejected, Id::named("stray").with(tail)),
            revision,
            value: [stored.subject.as_bytes(), b"\n", &stored.body].concat().into(),
        }),
    }
}

/// A stray message gets an id of its own. Its lack of headers tells the ledger what it is.
fn log_entry(log: &streams::Stream, stored: Stored) -> LogEntry {
    let queue = log.tail(&stored.subject).map(str::to_owned);
    let Some(id) = stored.headers.get(NATS_MESSAGE_ID).and_then(|id| id.as_str().parse().ok())
    else {
        let id = Id::named("stray").nth(stored.sequence).with(&stored.body);
        return LogEntry { queue, id, headers: BTreeMap::new(), body: stored.body };
    };
    let headers = stored.headers.iter().filter(|(name, _)| **name != NATS_MESSAGE_ID);
    let headers =
        headers.filter_map(|(name, values)| Some((name.to_string(), values.first()?.to_string())));
    LogEntry { queue, id, headers: headers.collect(), body: stored.body }
}
