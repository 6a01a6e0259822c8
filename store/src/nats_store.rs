//! The operations of a store, as messages in a pipeline's streams.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::{
    NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_MESSAGE_ID, NATS_MESSAGE_TTL, NATS_ROLLUP,
};
use async_nats::jetstream::message::StreamMessage;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future};
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Id;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::nats::api::Api;
use crate::nats::bus::NatsBus;
use crate::nats::feed::{self, Item, Restart, TOMBSTONE_LIFETIME};
use crate::nats::streams::{Stream, Streams};
use crate::nats::{leaf, placement};
use crate::{
    Bus, Entry, Error, Event, Filter, HistoryStream, IngressStream, Key, Kind, LogEntry, LogReader,
    NatsPipeline, Result, Revision, Store, Watch,
};

/// Makes the expected sequence apply to other subjects than the one written. Wildcards are allowed.
const EXPECTED_SUBJECT: &str = "Nats-Expected-Last-Subject-Sequence-Subject";

/// A stream that does not answer in this time counts as there. If it is not, its next use says so.
const PRESENCE_TIMEOUT: Duration = Duration::from_millis(250);

/// A pipeline's streams on a NATS server or cluster.
pub struct NatsStore {
    api: Api,
    /// Blobs have a connection of their own, so that no heartbeat queues behind a witness.
    bulk: Api,
    streams: Streams,
    history: HistoryStream,
    bus: NatsBus,
    log_floor: AtomicU64,
    _split_watch: Option<AbortOnDropHandle<()>>,
}

impl NatsStore {
    /// Creates the streams if nobody has. For a process that only reads, they must exist.
    pub async fn open(nats: &NatsPipeline) -> Result<Self> {
        let ((found, api, bulk), streams) = (nats.open().await?, Streams::new(&nats.pipeline.name));
        let watch = || tokio::spawn(leaf::watch_for_split(api.clone(), streams.records.clone()));
        Ok(Self {
            history: HistoryStream::new(bulk.clone(), &nats.pipeline, &streams.records.name),
            bus: NatsBus::new(api.clone(), &nats.pipeline.name),
            log_floor: found[0].state.last_sequence.into(),
            _split_watch: (!nats.options.looks).then(watch).map(AbortOnDropHandle::new),
            api,
            bulk,
            streams,
        })
    }

    async fn write(&self, key: &Key, headers: HeaderMap, value: Bytes) -> Result<Option<Revision>> {
        self.api.publish(self.streams.records.subject(key), headers, value).await
    }

    async fn last(&self, pattern: impl std::fmt::Display) -> Result<Option<Entry>> {
        let records = &self.streams.records;
        let stored = self.api.last(&records.name, &records.subject(pattern)).await?;
        Ok(match stored.map(|stored| event(records, stored)) {
            Some(Event::Put(entry)) => Some(entry),
            _ => None,
        })
    }
}

#[async_trait]
impl Store for NatsStore {
    async fn create(&self, key: &Key, value: Bytes) -> Result<Option<Revision>> {
        let (mut headers, id) = (expecting(0), key.id);
        headers.insert(EXPECTED_SUBJECT, self.streams.records.subject(format_args!("*.*.*.{id}")));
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
        let Some(removal) = self.update(key, Bytes::new(), revision).await? else {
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
        let events = items.map_ok(move |item| match item {
            Item::Reset => Event::Reset,
            Item::Message(stored) => event(&records, stored),
            Item::CaughtUp => Event::CaughtUp,
        });
        events.boxed()
    }

    async fn count(&self, filters: &[Filter]) -> Result<Option<u64>> {
        // Tombstones count too.
        let records = &self.streams.records;
        let subjects = filters.iter().map(|filter| records.subject(filter)).collect();
        placement::count(&self.api, &records.name, subjects).await
    }

    async fn put_chunk(&self, blob: Id, index: u64, bytes: Bytes) -> Result<()> {
        let subject = self.streams.blobs.subject(format_args!("{blob}.{index}"));
        self.bulk.publish(subject, HeaderMap::new(), bytes).await.map(drop)
    }

    async fn get_chunk(&self, blob: Id, index: u64) -> Result<Option<Bytes>> {
        let blobs = &self.streams.blobs;
        let subject = blobs.subject(format_args!("{blob}.{index}"));
        // Chunks never change, so any replica will do. Only the stream's leader can say that one is absent.
        match self.bulk.stream(&blobs.name).await?.direct_get_last_for_subject(&subject).await {
            Ok(stored) => Ok(Some(stored.payload)),
            Err(_) => Ok(self.bulk.last(&blobs.name, &subject).await?.map(|stored| stored.payload)),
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
        let entries = items.try_filter_map(move |item| {
            future::ok(match item {
                Item::Reset => None,
                Item::CaughtUp => Some(None),
                Item::Message(stored) => Some(Some(log_entry(&log, stored))),
            })
        });
        entries.boxed()
    }

    async fn usage(&self) -> Result<u64> {
        let Streams { records, blobs, log, .. } = &self.streams;
        let infos = [records, blobs, log].map(|stream| self.api.existing(&stream.name));
        Ok(future::try_join_all(infos).await?.iter().map(|info| info.state.bytes).sum())
    }

    async fn apply_delivery(&self, delivery: &Delivery) -> Result<()> {
        self.streams.apply(&self.api, delivery).await?;
        self.history.set_max_age(delivery.keep_results).await
    }

    async fn retention(&self) -> Result<Option<Duration>> {
        let log = self.api.existing(&self.streams.log.name).await?;
        Ok(log.limit("max_age").map(Duration::from_nanos))
    }

    fn interruptions(&self) -> u64 {
        self.api.interruptions() + self.bulk.interruptions()
    }

    async fn last_revision(&self) -> Result<Option<Revision>> {
        let Streams { records, blobs, log, ingress, .. } = &self.streams;
        // Heartbeats wait for this. They must not wait for an election in a stream that they do not use.
        let is_missing = async |stream: &Stream| {
            matches!(timeout(PRESENCE_TIMEOUT, self.api.info(&stream.name)).await, Ok(Ok(None)))
        };
        let others = future::join_all([blobs, log, ingress].map(is_missing));
        let (end, missing) = future::join(self.api.end(&records.name), others).await;
        Ok(Some(end?.filter(|_| !missing.contains(&true)).unwrap_or(0)))
    }

    async fn last_notice(&self) -> Result<Option<LogEntry>> {
        let log = &self.streams.log;
        let stored = self.api.last(&log.name, &self.streams.log_subject(None)).await?;
        Ok(stored.map(|stored| log_entry(log, stored)))
    }

    fn bus(&self) -> Option<&dyn Bus> {
        Some(&self.bus)
    }

    fn history(&self) -> Option<&HistoryStream> {
        Some(&self.history)
    }

    fn ingress(&self) -> Option<IngressStream> {
        Some(IngressStream { api: self.api.clone(), stream: self.streams.ingress.clone() })
    }

    fn trail(&self) -> Option<&HistoryStream> {
        self.history()
    }

    fn mailbox(&self) -> Option<IngressStream> {
        self.ingress()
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

fn event(records: &Stream, stored: StreamMessage) -> Event {
    let (tail, revision) = (records.tail(&stored.subject).unwrap_or_default(), stored.sequence);
    match tail.parse() {
        Ok(key) if stored.payload.is_empty() => Event::Removed(key, revision),
        Ok(key) => Event::Put(Entry { key, revision, value: stored.payload }),
        // With its subject in front it decodes as nothing, and so is quarantined.
        Err(_) => Event::Put(Entry {
            key: Key::new(Kind::Rejected, Id::named("stray").with(tail)),
            revision,
            value: [stored.subject.as_bytes(), b"\n", &stored.payload].concat().into(),
        }),
    }
}

/// A stray message gets an id of its own. Its lack of headers tells its reader what it is.
fn log_entry(log: &Stream, stored: StreamMessage) -> LogEntry {
    let queue = log.tail(&stored.subject).map(str::to_owned);
    let Some(id) = stored.headers.get(NATS_MESSAGE_ID).and_then(|id| id.as_str().parse().ok())
    else {
        let id = Id::named("stray").nth(stored.sequence).with(&stored.payload);
        return LogEntry { queue, id, headers: BTreeMap::new(), body: stored.payload };
    };
    let headers = stored.headers.iter().filter(|(name, _)| **name != NATS_MESSAGE_ID);
    let headers =
        headers.filter_map(|(name, values)| Some((name.to_string(), values.first()?.to_string())));
    LogEntry { queue, id, headers: headers.collect(), body: stored.payload }
}
