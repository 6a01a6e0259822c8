//! Typed records on a store, which wait out any outage.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use proofmill_pipeline::task::Id;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::{self, UnboundedReceiver};

use crate::envelope::{OLDEST_FORMAT, encode_as};
use crate::guard::Guard;
use crate::label::Label;
use crate::retry::RateLimitedWarning;
use crate::rollback::RollbackDetector;
use crate::{
    Backoff, Entry, Filter, Key, Kind, Landmark, Quarantine, Record, Result, Revision, Store,
    Unreadable, Versioned, Watch, scan,
};

/// How many requests one step keeps in flight.
pub const IN_FLIGHT: usize = 64;

/// Not generic, so that the loop which repeats it is compiled once and not for each type of record.
type Request<'a, T> = &'a (dyn Fn() -> BoxFuture<'a, Result<T>> + Sync);

/// One pipeline's records. Clones share a store.
#[derive(Clone)]
pub struct Records(Arc<Shared>);

struct Shared {
    store: Arc<dyn Store>,
    guard: Arc<Guard>,
    seed: Id,
    ids_made: AtomicU64,
}

impl Records {
    /// `seed` is the source of new ids. The receiver gets what is quarantined.
    pub fn new(
        store: Arc<dyn Store>,
        seed: u64,
        landmark: Landmark,
    ) -> (Self, UnboundedReceiver<Unreadable>) {
        let (found, quarantined) = mpsc::unbounded_channel();
        let guard = Arc::new(Guard {
            rollback: RollbackDetector::new(store.clone(), landmark),
            quarantine: Quarantine::new(found),
            warning: RateLimitedWarning::default(),
            format: OLDEST_FORMAT.into(),
        });
        guard.quarantine.register::<Label>();
        let (seed, ids_made) = (Id::named("seed").nth(seed), AtomicU64::new(0));
        (Self(Arc::new(Shared { store, guard, seed, ids_made })), quarantined)
    }

    /// The store itself. Wrap its calls in [`Self::with_retry`] or [`Self::try_once`].
    pub fn store(&self) -> &dyn Store {
        &*self.0.store
    }

    /// What this process does with items that it cannot read.
    pub fn quarantine(&self) -> &Quarantine {
        &self.0.guard.quarantine
    }

    /// An id that nobody else makes.
    pub fn new_id(&self) -> Id {
        self.0.seed.nth(self.0.ids_made.fetch_add(1, Ordering::Relaxed))
    }

    /// Gives `record` its stored form, in the format that the fleet writes.
    pub fn encode(&self, record: &impl Serialize) -> Bytes {
        encode_as(self.0.guard.format.load(Ordering::Relaxed), record)
    }

    /// Reads a record. One that is quarantined counts as absent, here and in every other read.
    pub async fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<Versioned<T>>> {
        let Some(entry) = self.fetch(&|| self.store().get(key)).await? else { return Ok(None) };
        match entry.decode() {
            Err(_) if !self.quarantine().admits(&entry)? => Ok(None),
            decoded => Ok(Some(Versioned { record: decoded?, revision: entry.revision })),
        }
    }

    /// Reads a record, for a caller that needs no revision.
    pub async fn read<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>> {
        Ok(self.get(key).await?.map(|stored| stored.record))
    }

    /// Reads a record, and leaves it in its stored form.
    pub async fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        self.admit(self.fetch(&|| self.store().get(key)).await?)
    }

    /// Reads the record with this id, of whatever kind.
    pub async fn find(&self, id: Id) -> Result<Option<Entry>> {
        self.admit(self.fetch(&|| self.store().find(id)).await?)
    }

    /// Writes a record whose id has never been used.
    ///
    /// Here and in every conditional write, `None` may mean that an earlier try of this same call
    /// succeeded unheard. Read before concluding anything.
    pub async fn create(&self, key: &Key, record: &impl Serialize) -> Result<Option<Revision>> {
        let value = self.encode(record);
        self.write(&|| self.store().create(key, value.clone())).await
    }

    /// Replaces a record that is still at `revision`.
    pub async fn update(
        &self,
        key: &Key,
        record: &impl Serialize,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        let value = self.encode(record);
        self.write(&|| self.store().update(key, value.clone(), revision)).await
    }

    /// Removes a record that is still at `revision`.
    pub async fn remove(&self, key: &Key, revision: Revision) -> Result<Option<Revision>> {
        self.write(&|| self.store().remove(key, revision)).await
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
        self.write(&|| self.store().put(key, value.clone(), lifetime)).await
    }

    /// Replays the records that `filters` pick, and then follows them.
    pub fn watch(&self, filters: Vec<Filter>) -> Watch {
        self.0.guard.clone().watch(self.store().watch(filters))
    }

    /// Whether this id has a done marker.
    pub async fn is_done(&self, id: Id) -> Result<bool> {
        Ok(self.entry(&Key::new(Kind::Done, id)).await?.is_some())
    }

    /// Every record of a type, oldest write first. For those that may be many and large, use [`scan`].
    pub async fn list<T: Record>(&self) -> Result<Vec<T>> {
        self.quarantine().register::<T>();
        scan(self.watch(vec![T::filter()]), |entry| entry.decode().map(Some)).await
    }

    /// Applies `step` to a record, or to its empty place, until that holds. Gives it as it then stands.
    ///
    /// `step` says whether it changed anything. It must change nothing the second time, since a write
    /// that seems lost may have happened.
    pub async fn modify<T: Serialize + DeserializeOwned>(
        &self,
        key: &Key,
        mut step: impl FnMut(&mut Option<Versioned<T>>) -> bool,
    ) -> Result<Option<Versioned<T>>> {
        let mut backoff = Backoff::default();
        loop {
            let mut stored = self.get(key).await?;
            let (expected, changed) = (stored.as_ref().map(|it| it.revision), step(&mut stored));
            let Some(Versioned { record, .. }) = stored.take_if(|_| changed) else {
                return Ok(stored);
            };
            match self.write_at(key, &record, expected).await? {
                Some(revision) => return Ok(Some(Versioned { record, revision })),
                // An id whose record was removed may be refused for a while.
                None if expected.is_none() => backoff.wait().await,
                None => {}
            }
        }
    }

    /// As [`Self::modify`], for a record that `step` makes whole.
    pub async fn upsert<T>(&self, key: &Key, step: impl Fn(Option<&T>) -> T) -> Result<T>
    where
        T: Serialize + DeserializeOwned + PartialEq,
    {
        let stored = self.modify(key, |stored| {
            let old = stored.take().map(|stored| stored.record);
            let record = step(old.as_ref());
            old.as_ref() != Some(&stored.insert(Versioned { record, revision: 0 }).record)
        });
        Ok(stored.await?.map_or_else(|| step(None), |stored| stored.record))
    }

    /// Replaces the record at `expected`, or creates it if there was none.
    pub async fn write_at(
        &self,
        key: &Key,
        record: &impl Serialize,
        expected: Option<Revision>,
    ) -> Result<Option<Revision>> {
        match expected {
            Some(revision) => self.update(key, record, revision).await,
            None => self.create(key, record).await,
        }
    }

    /// Repeats `request` for as long as the store is away or full.
    pub async fn with_retry<T, F>(&self, request: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.0.guard.with_retry(request).await
    }

    /// Makes a request once, unless the store has gone back in time.
    pub async fn try_once<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        self.0.guard.once(request).await
    }

    /// Takes note of a write that the store has made, which a rollback would undo.
    pub fn saw_revision(&self, revision: Revision) {
        self.0.guard.rollback.saw_revision(revision);
    }

    /// Logs that work is held up, but not once for each of the many requests that are.
    pub fn warn_waiting(&self, cause: &dyn std::fmt::Display) {
        self.0.guard.warning.warn(cause);
    }

    async fn fetch(&self, read: Request<'_, Option<Entry>>) -> Result<Option<Entry>> {
        let entry = self.with_retry(read).await?;
        if let Some(entry) = &entry {
            self.saw_revision(entry.revision);
            self.0.guard.saw(entry);
        }
        Ok(entry)
    }

    async fn write<T: Copy + Into<Option<Revision>>>(&self, write: Request<'_, T>) -> Result<T> {
        let written = self.with_retry(write).await?;
        self.saw_revision(written.into().unwrap_or(0));
        Ok(written)
    }

    fn admit(&self, entry: Option<Entry>) -> Result<Option<Entry>> {
        match entry {
            Some(entry) if self.quarantine().admits(&entry)? => Ok(Some(entry)),
            _ => Ok(None),
        }
    }
}
