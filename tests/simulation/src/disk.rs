//! What the store holds. Like a JetStream stream, it keeps the last message of each key.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use proofmill_ledger::membership::Permits;
use proofmill_pipeline::task::Id;
use proofmill_scheduler::QuarantinedWorker;
use proofmill_store::{APPEND_MEMORY, Entry, Event, Filter, Key, Kind, LogEntry, Record, Revision};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::Instant;

use crate::sabotage::Sabotage;

const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(30);
/// Some scenarios shorten `keep_results` only to have blobs swept often. The audit needs the results.
const SHORTEST_RESULT_LIFETIME: Duration = Duration::from_secs(3600);
pub(crate) const GARBAGE: &str = r#"{"v":1,"r":"garbage"}"#;

#[derive(Clone)]
struct Stored {
    /// With an empty value, a tombstone.
    entry: Entry,
    written: Instant,
}

struct Watcher {
    link: u64,
    filters: Vec<Filter>,
    events: UnboundedSender<Event>,
}

#[derive(Default)]
pub(crate) struct Disk {
    pub sabotage: Option<Sabotage>,
    pub chunks: BTreeMap<(Id, u64), Bytes>,
    pub log: Vec<LogEntry>,
    /// Every write but the heartbeats, since this was last emptied.
    pub journal: Vec<Entry>,
    pub revision: Revision,
    /// By id, and then in the order of their writes.
    records: BTreeMap<u128, Vec<Stored>>,
    expiries: BTreeSet<(Instant, u128, Revision)>,
    appended: BTreeMap<Id, Instant>,
    watchers: Vec<Watcher>,
}

impl Disk {
    /// All that it holds, with no watch open.
    pub(crate) fn copy(&self) -> Self {
        Self {
            sabotage: self.sabotage,
            chunks: self.chunks.clone(),
            log: self.log.clone(),
            revision: self.revision,
            records: self.records.clone(),
            expiries: self.expiries.clone(),
            appended: self.appended.clone(),
            ..Self::default()
        }
    }

    pub(crate) fn create(&mut self, key: &Key, value: Bytes) -> Option<Revision> {
        let forgets = self.sabotage == Some(Sabotage::ForgetsMarkers);
        let counts = |entry: &Entry| !forgets || (entry.key == *key && !entry.value.is_empty());
        if self.with_id(key.id).any(counts) {
            return None;
        }
        if self.sabotage == Some(Sabotage::DropsCreates) && fastrand::u8(..30) == 0 {
            return Some(self.revision);
        }
        Some(self.put(key, value, None))
    }

    /// An empty `value` removes the record.
    pub(crate) fn update(&mut self, key: &Key, value: Bytes, at: Revision) -> Option<Revision> {
        let careless = self.sabotage == Some(Sabotage::IgnoresRevisions);
        self.get(key).filter(|entry| entry.revision == at || careless)?;
        let lifetime = value.is_empty().then_some(TOMBSTONE_LIFETIME);
        Some(self.put(key, value, lifetime))
    }

    pub(crate) fn put(&mut self, key: &Key, value: Bytes, lifetime: Option<Duration>) -> Revision {
        if self.swallows(key, &value) {
            return self.revision;
        }
        self.revision += 1;
        let (id, now) = (key.id.as_u128(), Instant::now());
        let least =
            if key.kind == Kind::Result { SHORTEST_RESULT_LIFETIME } else { Duration::ZERO };
        self.expiries.extend(lifetime.map(|time| (now + time.max(least), id, self.revision)));
        let entry = Entry { key: key.clone(), revision: self.revision, value };
        self.watchers.retain(|watcher| {
            !watcher.filters.iter().any(|filter| filter.matches(key))
                || watcher.events.send(event(&entry)).is_ok()
        });
        self.journal.extend((key.kind != Kind::Beat).then(|| entry.clone()));
        let same_id = self.records.entry(id).or_default();
        same_id.retain(|stored| stored.entry.key != *key);
        same_id.push(Stored { entry, written: now });
        self.revision
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Entry> {
        self.with_id(key.id).find(|entry| entry.key == *key && !entry.value.is_empty()).cloned()
    }

    pub(crate) fn find(&self, id: Id) -> Option<Entry> {
        let last = self.with_id(id).last();
        last.filter(|entry| entry.key.kind != Kind::Done && !entry.value.is_empty()).cloned()
    }

    /// The sound records of one kind, each with the time of its write.
    pub(crate) fn all(&self, kind: Kind) -> Vec<(Entry, Instant)> {
        let all = self.records.values().flatten();
        all.filter(|Stored { entry, .. }| entry.key.kind == kind && !entry.value.is_empty())
            .filter(|stored| stored.entry.value != GARBAGE)
            .map(|stored| (stored.entry.clone(), stored.written))
            .collect()
    }

    pub(crate) fn is_overwritten(&self, Entry { key, revision, .. }: &Entry) -> bool {
        self.with_id(key.id).any(|entry| entry.key == *key && entry.revision > *revision)
    }

    /// Drops the records whose time is up, and tells no watch.
    pub(crate) fn expire(&mut self, now: Instant) {
        while let Some(&(_, id, revision)) = self.expiries.first().filter(|(due, ..)| *due <= now) {
            self.expiries.pop_first();
            self.records.entry(id).or_default().retain(|kept| kept.entry.revision != revision);
        }
    }

    pub(crate) fn delete_chunks(&mut self, blob: Id) {
        match self.sabotage {
            Some(Sabotage::KeepsChunks) => {}
            Some(Sabotage::DeletesOtherChunks) => self.chunks.clear(),
            _ => self.chunks.retain(|&(other, _), _| other != blob),
        }
    }

    /// Gives the position that the log has reached.
    pub(crate) fn append(&mut self, entry: LogEntry) -> u64 {
        let known = self.appended.get(&entry.id).is_some_and(|at| at.elapsed() <= APPEND_MEMORY);
        if !known || self.sabotage == Some(Sabotage::ForgetsAppends) {
            self.appended.insert(entry.id, Instant::now());
            self.log.push(entry);
        }
        self.log.len() as u64
    }

    /// A replay, and then every write until [`Self::hang_up`].
    pub(crate) fn watch(&mut self, link: u64, filters: Vec<Filter>) -> UnboundedReceiver<Event> {
        let all = self.records.values().flatten().map(|stored| &stored.entry);
        let mut replay: Vec<_> =
            all.filter(|entry| filters.iter().any(|filter| filter.matches(&entry.key))).collect();
        replay.sort_by_key(|entry| entry.revision);
        let (events, receiver) = mpsc::unbounded_channel();
        for event in replay.into_iter().map(event).chain([Event::CaughtUp]) {
            events.send(event).expect("the receiver is at hand");
        }
        self.watchers.push(Watcher { link, filters, events });
        receiver
    }

    /// Breaks the watches of one link, or of all.
    pub(crate) fn hang_up(&mut self, link: Option<u64>) {
        self.watchers.retain(|watcher| link.is_some_and(|link| watcher.link != link));
    }

    /// Whether a sabotage has it acknowledge this write, and not make it.
    fn swallows(&self, key: &Key, value: &[u8]) -> bool {
        match self.sabotage {
            Some(Sabotage::ForgetsPermits) => Permits::filter().matches(key),
            Some(Sabotage::ForgetsQuarantines) => QuarantinedWorker::filter().matches(key),
            Some(Sabotage::KeepsQuarantines) => {
                QuarantinedWorker::filter().matches(key) && value.is_empty()
            }
            Some(Sabotage::RefusesDeaths) => {
                String::from_utf8_lossy(value).contains(r#""state":{"dead""#)
            }
            _ => false,
        }
    }

    fn with_id(&self, id: Id) -> impl Iterator<Item = &Entry> {
        self.records.get(&id.as_u128()).into_iter().flatten().map(|stored| &stored.entry)
    }
}

fn event(entry: &Entry) -> Event {
    if entry.value.is_empty() {
        Event::Removed(entry.key.clone(), entry.revision)
    } else {
        Event::Put(entry.clone())
    }
}
