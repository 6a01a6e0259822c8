//! Typed records on a store, with the patience to wait out any outage.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Id;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::backoff::{Backoff, Complaints};
use crate::record::encode;
use crate::store::{Entry, Revision, Store, Watch};
use crate::topology::{Follower, Topology};
use crate::{Error, Filter, Key, Kind, Result, scan};

/// One pipeline's records. Clones share a store.
#[derive(Clone)]
pub struct Ledger(Arc<Shared>);

struct Shared {
    store: Arc<dyn Store>,
    pipeline: Arc<Pipeline>,
    follower: OnceLock<Follower>,
    seed: Id,
    ids_made: AtomicU64,
    complaints: Complaints,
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

#[derive(Serialize, Deserialize)]
struct Format {
    pipeline: String,
}

impl Ledger {
    /// Checks that `store` is this pipeline's and readable, and records who reads which queue.
    pub async fn open(
        store: Arc<dyn Store>,
        pipeline: Arc<Pipeline>,
        opening: Opening,
    ) -> Result<Self> {
        let seed = Id::named("seed").nth(opening.seed);
        let (follower, ids_made, complaints) = Default::default();
        let ledger =
            Self(Arc::new(Shared { store, pipeline, follower, seed, ids_made, complaints }));

        let (key, name) = (Key::sole(Kind::Format), &ledger.pipeline().name);
        // Reading comes first, so that a store that is full can still be looked at.
        let mut stored = ledger.get(&key).await?;
        if stored.is_none() && !opening.looks {
            ledger.create(&key, &Format { pipeline: name.clone() }).await?;
            stored = ledger.get(&key).await?;
        }
        if let Some(Versioned { record: Format { pipeline }, .. }) = stored
            && pipeline != *name
        {
            return Err(Error::Unusable(format!(
                "the store holds the pipeline `{pipeline}`, not `{name}`"
            )));
        }

        if !opening.looks {
            ledger.record_routes(&opening).await?;
        }
        let follower = Follower::start(ledger.store()).await?;
        ledger.0.follower.get_or_init(|| follower);
        Ok(ledger)
    }

    /// The pipeline, as this process's file gives it.
    pub fn pipeline(&self) -> &Arc<Pipeline> {
        &self.0.pipeline
    }

    /// The routes and the cancels, as last heard.
    pub fn topology(&self) -> Result<Arc<Topology>> {
        self.0.follower.get().map_or_else(|| Ok(Arc::default()), Follower::current)
    }

    /// An id that nobody else makes.
    pub fn new_id(&self) -> Id {
        self.0.seed.nth(self.0.ids_made.fetch_add(1, Ordering::Relaxed))
    }

    /// Reads a record.
    pub async fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<Versioned<T>>> {
        self.entry(key)
            .await?
            .map(|entry| Ok(Versioned { record: entry.decode()?, revision: entry.revision }))
            .transpose()
    }

    /// Reads a record, and leaves it in its stored form.
    pub async fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        self.patiently(|| self.store().get(key)).await
    }

    /// Reads the record with this id, of whatever kind.
    pub async fn find(&self, id: Id) -> Result<Option<Entry>> {
        self.patiently(|| self.store().find(id)).await
    }

    /// Writes a record whose id has never been used.
    ///
    /// Here and in every conditional write, `None` may mean that an earlier try of this same call
    /// succeeded unheard. Read before concluding anything.
    pub async fn create(&self, key: &Key, record: &impl Serialize) -> Result<Option<Revision>> {
        let value = encode(record);
        self.patiently(|| self.store().create(key, value.clone())).await
    }

    /// Replaces a record that is still at `revision`.
    pub async fn update(
        &self,
        key: &Key,
        record: &impl Serialize,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        let value = encode(record);
        self.patiently(|| self.store().update(key, value.clone(), revision)).await
    }

    /// Removes a record that is still at `revision`.
    pub async fn remove(&self, key: &Key, revision: Revision) -> Result<Option<Revision>> {
        self.patiently(|| self.store().remove(key, revision)).await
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
        let value = encode(record);
        self.patiently(|| self.store().put(key, value.clone(), lifetime)).await
    }

    /// Replays the records that `filters` pick, and then follows them.
    pub fn watch(&self, filters: Vec<Filter>) -> Watch {
        self.store().watch(filters)
    }

    /// The records that `filters` pick, oldest write first. One that changes meanwhile may be missed.
    ///
    /// It holds them all. For tasks, which may be many and large, use [`scan`].
    pub async fn snapshot(&self, filters: Vec<Filter>) -> Result<Vec<Entry>> {
        scan(self.watch(filters), |entry| Ok(Some(entry))).await
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.0.store
    }

    /// Repeats `operation` for as long as the store is away or full.
    pub(crate) async fn patiently<T, F>(&self, mut operation: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (began, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            match operation().await {
                Err(error) if error.is_passing() => {
                    self.0.complaints.after(began, &error);
                    backoff.wait().await;
                }
                ended => return ended,
            }
        }
    }

    /// Logs that work is held up, but not once for each of the many requests that are.
    pub(crate) fn complain(&self, cause: &dyn std::fmt::Display) {
        self.0.complaints.make(cause);
    }
}
