//! The names of the first release. Nothing else in the project uses them.

#![allow(deprecated, reason = "they refer to each other")]
#![allow(missing_docs, reason = "they are hidden where they are exported")]

use crate::membership::{self, Member};
use crate::{
    Backlog, Cancelled, CommitAge, ConfigDrift, DoneReason, History, Ledger, Loader, LogSnapshot,
    NewTask, OpenOptions, Producer, QueueWriter, ResultEvent, Route, RoutingTable, Subject,
    Submission, Submitted, Tasks, Topology,
};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::{
    Blob, Blocks, Commit, Fork, Forks, Holder, Id, Payload, Step, StoredCommit, Task,
};
use proofmill_store::{Entry, NatsOptions, Publisher, Revision, Store, Watch, scan};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

#[doc(hidden)]
#[deprecated(note = "use `proofmill_artifacts`")]
pub use proofmill_artifacts::{Content, Owner};
#[doc(hidden)]
#[deprecated(note = "use `proofmill_store`")]
pub use proofmill_store::{
    Error, FORMAT, Filter, Key, Kind, NONE, Result, Versioned, decode, encode,
};

#[doc(hidden)]
#[deprecated(note = "use `CommitAge`")]
pub use crate::CommitAge as Freshness;

#[doc(hidden)]
#[deprecated(note = "use `ConfigDrift`")]
pub use crate::ConfigDrift as Dissent;

#[doc(hidden)]
#[deprecated(note = "use `DoneReason`")]
pub use crate::DoneReason as Ending;

#[doc(hidden)]
#[deprecated(note = "use `ResultEvent`")]
pub use crate::ResultEvent as Released;

#[doc(hidden)]
#[deprecated(note = "use `InputRange`")]
pub type Extent = crate::InputRange;

#[doc(hidden)]
#[deprecated(note = "use `Backlog`")]
pub type Gauge = Backlog;

#[doc(hidden)]
#[deprecated(note = "use `LogSnapshot`")]
pub type Glimpse = LogSnapshot;

#[doc(hidden)]
#[deprecated(note = "use `ResultMessage`")]
pub type Outcome = crate::ResultMessage;

#[doc(hidden)]
#[deprecated(note = "use `Backpressure`")]
pub type Pressure = crate::Backpressure;

#[doc(hidden)]
#[deprecated(note = "use `History`")]
pub type Trail = History;

#[doc(hidden)]
#[deprecated(note = "use `RoutingTable`")]
pub type Wiring = RoutingTable;

#[doc(hidden)]
#[deprecated(note = "use `membership`")]
pub mod fleet {
    pub use proofmill_pipeline::task::Role;

    pub use crate::membership::{Fleet, Member, Membership, Offer, Process};
}

#[doc(hidden)]
#[deprecated(note = "use `proofmill_store`")]
pub mod store {
    pub use proofmill_store::{
        APPEND_MEMORY, EmbeddedStore, Entry, Event, HistoryStream as TrailStream,
        IngressStream as Mailbox, LogEntry, LogReader, Login, NatsOptions, NatsStore, Revision,
        Store, Tls, Watch,
    };

    pub use crate::Producer;
}

#[doc(hidden)]
#[deprecated(note = "use `mark_open`")]
pub async fn declare_open(store: &dyn Store) -> Result<()> {
    crate::mark_open(store).await
}

#[deprecated(note = "use `OpenOptions`")]
pub struct Opening {
    pub serves: Vec<String>,
    pub alone: bool,
    pub looks: bool,
    pub seed: u64,
}

impl Default for Opening {
    fn default() -> Self {
        Self { serves: Vec::new(), alone: false, looks: false, seed: OpenOptions::default().seed }
    }
}

#[deprecated(note = "use `QueueWriter`")]
pub struct Inlet {
    ledger: Ledger,
    queue: String,
    writer: QueueWriter,
}

impl Inlet {
    pub async fn room(&mut self, block: u64, patience: Duration) -> Result<bool> {
        self.writer.wait_for_room(&self.queue, block, patience).await
    }

    pub async fn seal(
        &self,
        record: Id,
        id: Id,
        task: InputTask,
        fork: Fork,
    ) -> Result<StoredCommit> {
        let task = NewTask::with_id(id.nth(0), &self.queue, task, fork);
        let (owner, commit) = QueueWriter::new(&self.ledger)?.commit_of(record, id, task).await?;
        self.ledger.commits.prepare(owner, commit).await
    }
}

impl Producer {
    #[doc(hidden)]
    #[deprecated(note = "use `Publisher::connect`")]
    pub async fn connect(options: &NatsOptions, pipeline: &Pipeline) -> Result<Self> {
        Publisher::connect(options, None, &pipeline.name).await.map(Self)
    }
}

impl RoutingTable {
    #[doc(hidden)]
    #[deprecated(note = "use `drift`")]
    pub fn dissent(&self, pipeline: &Pipeline) -> Vec<ConfigDrift> {
        self.drift(pipeline)
    }
}

impl Topology {
    #[doc(hidden)]
    #[deprecated(note = "use `table.routes`")]
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.table.routes()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `table.readers`")]
    pub fn readers(&self, queue: &str) -> impl Iterator<Item = &Route> {
        self.table.readers(queue)
    }
}

impl Ledger {
    #[doc(hidden)]
    #[deprecated(note = "use `connect`")]
    pub async fn open(
        store: Arc<dyn Store>,
        pipeline: Arc<Pipeline>,
        opening: Opening,
    ) -> Result<Self> {
        let Opening { serves, alone: exclusive, looks: read_only, seed } = opening;
        Self::connect(store, pipeline, OpenOptions { serves, exclusive, read_only, seed }).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.new_id`")]
    pub fn new_id(&self) -> Id {
        self.records.new_id()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.get`")]
    pub async fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<Versioned<T>>> {
        self.records.get(key).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.entry`")]
    pub async fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        self.records.entry(key).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.find`")]
    pub async fn find(&self, id: Id) -> Result<Option<Entry>> {
        self.records.find(id).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.create`")]
    pub async fn create(&self, key: &Key, record: &impl Serialize) -> Result<Option<Revision>> {
        self.records.create(key, record).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.update`")]
    pub async fn update(
        &self,
        key: &Key,
        record: &impl Serialize,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        self.records.update(key, record, revision).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.remove`")]
    pub async fn remove(&self, key: &Key, revision: Revision) -> Result<Option<Revision>> {
        self.records.remove(key, revision).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.delete`")]
    pub async fn delete(&self, key: &Key) -> Result<()> {
        self.records.delete(key).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.put`")]
    pub async fn put(
        &self,
        key: &Key,
        record: &impl Serialize,
        lifetime: Option<Duration>,
    ) -> Result<Revision> {
        self.records.put(key, record, lifetime).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.watch`")]
    pub fn watch(&self, filters: Vec<Filter>) -> Watch {
        self.records.watch(filters)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.is_done`")]
    pub async fn is_done(&self, id: Id) -> Result<bool> {
        self.records.is_done(id).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `blobs.read`")]
    pub fn read(&self, content: Content) -> BoxStream<'static, Result<Bytes>> {
        self.blobs.read(content)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `blobs.read_all`")]
    pub async fn read_all(&self, content: Content) -> Result<Bytes> {
        self.blobs.read_all(content).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `blobs.store_payload`")]
    pub async fn store_payload(&self, owner: Owner, json: Content) -> Result<Payload> {
        self.blobs.store_payload(owner, json).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `blobs.store`")]
    pub async fn store_blob(&self, owner: Owner, content: Content) -> Result<Blob> {
        self.blobs.store(owner, content).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `blobs.gc.release`")]
    pub async fn release<'a>(&self, blobs: impl IntoIterator<Item = &'a Blob>) -> Result<()> {
        self.blobs.gc.release(blobs).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `routing.topology`")]
    pub fn topology(&self) -> Result<Arc<Topology>> {
        self.routing.topology()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `routing.latest_table`")]
    pub async fn wiring(&self) -> Result<RoutingTable> {
        self.routing.latest_table().await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `routing.latest_forks`")]
    pub async fn current_forks(&self) -> Result<Forks> {
        self.routing.latest_forks().await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `config.adopt`")]
    pub async fn adopt_file(&self) -> Result<()> {
        self.config.adopt().await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `config.retire`")]
    pub async fn retire_reader(&self, name: &str) -> Result<bool> {
        self.config.retire(name).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.change`")]
    pub async fn change(
        &self,
        key: &Key,
        step: impl FnMut(&mut Task) -> bool,
    ) -> Result<Option<Versioned<Task>>> {
        self.tasks.change(key, step).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.replace`")]
    pub async fn replace(&self, key: &Key, task: &mut Versioned<Task>) -> Result<bool> {
        self.tasks.replace(key, task).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.discard`")]
    pub async fn discard(&self, key: &Key, ending: DoneReason) -> Result<bool> {
        self.tasks.discard(key, ending).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.retire`")]
    pub async fn retire(&self, key: &Key, revision: Revision, ending: DoneReason) -> Result<()> {
        self.tasks.retire(key, revision, ending).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.mark_done`")]
    pub async fn mark_done(&self, id: Id, ending: DoneReason) -> Result<()> {
        self.tasks.mark_done(id, ending).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.done_reason`")]
    pub async fn ending(&self, id: Id) -> Result<Option<DoneReason>> {
        self.tasks.done_reason(id).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.of_reader`")]
    pub async fn backlog(&self, name: &str) -> Result<Vec<Key>> {
        self.tasks.of_reader(name).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `commits.prepare`")]
    pub async fn seal(&self, owner: Owner, handoff: Commit) -> Result<StoredCommit> {
        self.commits.prepare(owner, handoff).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `commits.complete`")]
    pub async fn complete(
        &self,
        key: &Key,
        task: &Versioned<Task>,
        freshness: CommitAge,
    ) -> Result<bool> {
        self.commits.complete(key, task, freshness).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `rejects.reject_late`")]
    pub async fn reject_late(&self, key: &Key) -> Result<bool> {
        self.rejects.reject_late(key).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `retained.backfill`")]
    pub async fn backfill(&self, name: &str) -> Result<Infallible> {
        self.retained.backfill(name).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `results.follow`")]
    pub fn results(&self, queue: Option<&str>) -> BoxStream<'static, Result<ResultEvent>> {
        self.results.follow(queue)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `history.is_kept`")]
    pub fn keeps_trail(&self) -> bool {
        self.history.is_kept()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `history.add_step`")]
    pub fn note_step(&self, step: &Step) {
        self.history.add_step(step)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `history.add_log`")]
    pub fn note_glimpse(&self, blocks: Blocks, glimpse: LogSnapshot) {
        self.history.add_log(blocks, glimpse)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `history.read`")]
    pub async fn trail(&self, subject: Subject) -> Result<History> {
        self.history.read(subject).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `proofmill_store::scan`")]
    pub async fn snapshot(&self, filters: Vec<Filter>) -> Result<Vec<Entry>> {
        scan(self.records.watch(filters), |entry| Ok(Some(entry.clone()))).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.try_change`")]
    pub async fn race(
        &self,
        seen: &Entry,
        step: impl FnMut(&mut Task) -> bool,
    ) -> Result<Option<Versioned<Task>>> {
        match self.tasks.try_change(seen, step).await? {
            None if self.records.entry(&seen.key).await?.is_some() => {
                Ok(Some(Versioned { record: seen.decode()?, revision: seen.revision }))
            }
            changed => Ok(changed),
        }
    }

    #[doc(hidden)]
    #[deprecated(note = "use `tasks.discard_all`")]
    pub async fn drop_backlog(&self, name: &str) -> Result<usize> {
        self.tasks.discard_all(self.tasks.of_reader(name).await?, DoneReason::Dropped).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `commits.apply`")]
    pub async fn carry_out(
        &self,
        sealed: &StoredCommit,
        freshness: CommitAge,
    ) -> Result<Option<Commit>> {
        self.commits.send(sealed, freshness).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `commits.apply`")]
    pub async fn release_handoff(
        &self,
        sealed: &StoredCommit,
        handoff: Option<&Commit>,
    ) -> Result<()> {
        self.blobs.gc.release(sealed.blobs(handoff)).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `proofmill_ledger::cancel`")]
    pub async fn cancel(&self, from: u64) -> Result<Cancelled> {
        crate::cancel(&self.tasks, &self.results, from).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `Loader`")]
    pub async fn submit(
        &self,
        submission: &Submission,
        tasks: Vec<InputTask>,
    ) -> Result<Submitted> {
        Loader::new(self, submission.clone(), tasks).await?.load_all().await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `QueueWriter`")]
    pub async fn inlet(&self, queue: &str, first: u64) -> Result<Inlet> {
        let mut writer = QueueWriter::new(self)?;
        writer.note_range(first, None).await?;
        writer.watch(Tasks::unfinished());
        Ok(Inlet { ledger: self.clone(), queue: queue.to_owned(), writer })
    }

    #[doc(hidden)]
    #[deprecated(note = "use `Backlog::new`")]
    pub fn gauge(&self) -> Result<Backlog> {
        Backlog::new(&self.routing)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `records.new_id`")]
    pub fn incarnate(&self, name: &str) -> Holder {
        Holder { host: name.to_owned(), incarnation: self.records.new_id() }
    }

    #[doc(hidden)]
    #[deprecated(note = "use `membership::has_lease`")]
    pub async fn has_lease(&self, holder: &Holder) -> Result<bool> {
        membership::has_lease(&self.records, holder).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `membership::live_members`")]
    pub async fn live_members(&self) -> Result<Vec<Member>> {
        membership::live_members(&self.records).await
    }

    #[doc(hidden)]
    #[deprecated(note = "use `membership::forget_members`")]
    pub async fn forget_members(&self) -> Result<()> {
        membership::forget_members(&self.records).await
    }
}
