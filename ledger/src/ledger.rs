//! Typed records on a store, with the patience to wait out any outage.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use proofmill_pipeline::file::{Delivery, Pipeline};
use proofmill_pipeline::task::Id;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::backoff::Backoff;
use crate::guard::Guard;
use crate::record::{OLDEST_FORMAT, encode_as};
use crate::store::{Entry, Revision, Store, Watch};
use crate::topology::{Follower, Topology};
use crate::{Filter, Key, Quarantine, Result, format, rollback, scan};

/// One pipeline's records. Clones share a store.
#[derive(Clone)]
pub struct Ledger(Arc<Shared>);

/// A handle that does not keep the ledger open.
pub(crate) struct WeakLedger(Weak<Shared>);

struct Shared {
    store: Arc<dyn Store>,
    file: Arc<Pipeline>,
    /// The file, with the `[delivery]` that was in force at the opening.
    pipeline: OnceLock<Arc<Pipeline>>,
    follower: OnceLock<Follower>,
    guard: Arc<Guard>,
    seed: Id,
    ids_made: AtomicU64,
}

/// What a process brings to the ledger.
pub struct Opening {
    /// The stages and collectors that it serves. Its file has the last word on what they read.
    pub serves: Vec<String>,
    /// Whether it is the only user, so that readers which its file lacks can be forgotten.
    pub alone: bool,
    /// Whether it only looks, and so writes nothing.
    pub looks: bool,
    /// The source of its random ids.
    pub seed: u64,
}

impl Default for Opening {
    fn default() -> Self {
        // The standard library keys each hasher from the operating system's randomness.
        Self {
            serves: Vec::new(),
            alone: false,
            looks: false,
            seed: RandomState::new().hash_one(()),
        }
    }
}

/// A record, and the revision at which it was read.
#[derive(Clone, Debug)]
pub struct Versioned<T> {
    /// The record.
    pub record: T,
    /// What a write must expect, to replace it.
    pub revision: Revision,
}

impl WeakLedger {
    pub(crate) fn upgrade(&self) -> Option<Ledger> {
        self.0.upgrade().map(Ledger)
    }
}

impl Ledger {
    /// Checks that `store` is this pipeline's and readable, and records who reads which queue.
    pub async fn open(
        store: Arc<dyn Store>,
        pipeline: Arc<Pipeline>,
        opening: Opening,
    ) -> Result<Self> {
        let ledger = Self(Arc::new_cyclic(|shared| {
            let writer = (!opening.looks).then(|| WeakLedger(shared.clone()));
            Shared {
                guard: Arc::new(Guard::new(store.clone(), writer)),
                store,
                file: pipeline,
                pipeline: OnceLock::new(),
                follower: OnceLock::new(),
                seed: Id::named("seed").nth(opening.seed),
                ids_made: AtomicU64::new(0),
            }
        }));
        format::check_label(&ledger, opening.looks).await?;
        if !opening.looks {
            ledger.record_file(&opening).await?;
        }
        let follower = Follower::start(ledger.watch(Follower::filters())).await?;
        ledger.0.follower.get_or_init(|| follower);
        let pipeline = Pipeline { delivery: ledger.delivery(), ..Pipeline::clone(ledger.file()) };
        ledger.0.pipeline.get_or_init(|| Arc::new(pipeline));
        if !opening.looks {
            rollback::reconcile_cancels(&ledger).await?;
        }
        Ok(ledger)
    }

    /// The pipeline as this process's file gives it, but with the fleet's `[delivery]` as it was
    /// when the ledger was opened.
    pub fn pipeline(&self) -> &Arc<Pipeline> {
        self.0.pipeline.get().unwrap_or(self.file())
    }

    /// The fleet's `[delivery]`, as last heard.
    pub fn delivery(&self) -> Delivery {
        let heard = self.topology().ok().and_then(|topology| topology.delivery);
        heard.unwrap_or(self.pipeline().delivery)
    }

    /// What this process does with items that it cannot read.
    pub fn quarantine(&self) -> &Quarantine {
        &self.0.guard.quarantine
    }

    /// The routes and the cancels, as last heard.
    pub fn topology(&self) -> Result<Arc<Topology>> {
        self.0.follower.get().map_or_else(|| Ok(Arc::default()), Follower::current)
    }

    /// An id that nobody else makes.
    pub fn new_id(&self) -> Id {
        self.0.seed.nth(self.0.ids_made.fetch_add(1, Ordering::Relaxed))
    }

    /// Reads a record. One that is quarantined counts as absent, here and in every other read.
    pub async fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<Versioned<T>>> {
        let Some(entry) = self.fetch(|| self.store().get(key)).await? else { return Ok(None) };
        match entry.versioned() {
            Err(_) if !self.quarantine().admits(&entry)? => Ok(None),
            decoded => decoded.map(Some),
        }
    }

    /// Reads a record, and leaves it in its stored form.
    pub async fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        self.admit_entry(self.fetch(|| self.store().get(key)).await?)
    }

    /// Reads the record with this id, of whatever kind.
    pub async fn find(&self, id: Id) -> Result<Option<Entry>> {
        self.admit_entry(self.fetch(|| self.store().find(id)).await?)
    }

    /// Writes a record whose id has never been used.
    ///
    /// Here and in every conditional write, `None` may mean that an earlier try of this same call
    /// succeeded unheard. Read before concluding anything.
    pub async fn create(&self, key: &Key, record: &impl Serialize) -> Result<Option<Revision>> {
        let value = self.encode(record);
        self.write(|| self.store().create(key, value.clone())).await
    }

    /// Replaces a record that is still at `revision`.
    pub async fn update(
        &self,
        key: &Key,
        record: &impl Serialize,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        let value = self.encode(record);
        self.write(|| self.store().update(key, value.clone(), revision)).await
    }

    /// Removes a record that is still at `revision`.
    pub async fn remove(&self, key: &Key, revision: Revision) -> Result<Option<Revision>> {
        self.write(|| self.store().remove(key, revision)).await
    }

    /// Removes a record, at whatever revision.
    pub async fn delete(&self, key: &Key) -> Result<()> {
        while let Some(entry) = self.entry(key).await?
            && self.remove(key, entry.revision).await?.is_none()
        {}
        Ok(())
    }

    /// Writes a record, whatever is there.
    pub async fn put(
        &self,
        key: &Key,
        record: &impl Serialize,
        lifetime: Option<Duration>,
    ) -> Result<Revision> {
        let value = self.encode(record);
        self.write(|| self.store().put(key, value.clone(), lifetime)).await
    }

    /// Replays the records that `filters` pick, and then follows them.
    pub fn watch(&self, filters: Vec<Filter>) -> Watch {
        self.0.guard.clone().watch(self.store().watch(filters))
    }

    /// The records that `filters` pick, oldest write first. One that changes meanwhile may be missed.
    ///
    /// It holds them all. For tasks, which may be many and large, use [`scan`].
    pub async fn snapshot(&self, filters: Vec<Filter>) -> Result<Vec<Entry>> {
        scan(self.watch(filters), |entry| Ok(Some(entry))).await
    }

    /// Replaces a record by what `step` makes of it, which must change nothing the second time.
    pub(crate) async fn modify<T>(&self, key: &Key, step: impl Fn(Option<&T>) -> T) -> Result<T>
    where
        T: Serialize + DeserializeOwned + PartialEq,
    {
        let mut backoff = Backoff::default();
        loop {
            let stored = self.get::<T>(key).await?;
            let record = step(stored.as_ref().map(|stored| &stored.record));
            let holds = match stored {
                Some(stored) if stored.record == record => true,
                Some(stored) => self.update(key, &record, stored.revision).await?.is_some(),
                None => self.create(key, &record).await?.is_some(),
            };
            if holds {
                return Ok(record);
            }
            backoff.wait().await;
        }
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.0.store
    }

    /// The pipeline, as this process's file gives it.
    pub(crate) fn file(&self) -> &Arc<Pipeline> {
        &self.0.file
    }

    /// The format that the fleet writes, as last heard.
    pub(crate) fn format(&self) -> u32 {
        self.topology().ok().and_then(|topology| topology.format).unwrap_or(OLDEST_FORMAT)
    }

    pub(crate) fn encode(&self, record: &impl Serialize) -> Bytes {
        encode_as(self.format(), record)
    }

    pub(crate) fn guard(&self) -> &Guard {
        &self.0.guard
    }

    /// Repeats `operation` for as long as the store is away or full.
    pub(crate) async fn patiently<T, F>(&self, operation: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.0.guard.with_retry(operation).await
    }

    /// Logs that work is held up, but not once for each of the many requests that are.
    pub(crate) fn complain(&self, cause: &dyn std::fmt::Display) {
        self.0.guard.complaints.make(cause);
    }

    async fn fetch<F>(&self, read: impl FnMut() -> F) -> Result<Option<Entry>>
    where
        F: Future<Output = Result<Option<Entry>>>,
    {
        let entry = self.patiently(read).await?;
        if let Some(entry) = &entry {
            self.0.guard.rollback.saw_revision(entry.revision);
            self.0.guard.rollback.saw_record(entry);
        }
        Ok(entry)
    }

    async fn write<T, F>(&self, write: impl FnMut() -> F) -> Result<T>
    where
        T: Copy + Into<Option<Revision>>,
        F: Future<Output = Result<T>>,
    {
        let written = self.patiently(write).await?;
        self.0.guard.rollback.saw_revision(written.into().unwrap_or(0));
        Ok(written)
    }

    fn admit_entry(&self, entry: Option<Entry>) -> Result<Option<Entry>> {
        match entry {
            Some(entry) if self.quarantine().admits(&entry)? => Ok(Some(entry)),
            _ => Ok(None),
        }
    }
}
