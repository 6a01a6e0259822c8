//! Creating a task's record, taking it from one state to the next, and removing it.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_artifacts::Blobs;
use proofmill_pipeline::file::check_name;
use proofmill_pipeline::json;
use proofmill_pipeline::task::{Id, Message, State, Task, Timestamp, Tip};
use proofmill_store::{
    Entry, Error, Filter, IN_FLIGHT, Key, Kind, Record, Records, Result, Revision, Versioned, scan,
};
use serde::{Deserialize, Serialize};

use crate::routing::{Reader, Route, Routing};

/// Why a record was removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DoneReason {
    /// It did its job.
    Done,
    /// It was a barrier, and closed on an output that reaches this far.
    Closed(Tip),
    /// Its block was cancelled.
    Cancelled,
    /// It came to a collector after its group had closed.
    Late,
    /// An operator dropped it.
    Dropped,
}

/// Marks an id as used, so that no stalled process can create its record again.
#[derive(Serialize, Deserialize)]
pub(crate) struct DoneMarker {
    #[serde(rename = "ending")]
    reason: DoneReason,
}

impl Record for DoneMarker {
    const KIND: Kind = Kind::Done;
}

/// The tasks of the stages and the inputs of the collectors.
pub struct Tasks {
    pub(crate) records: Records,
    pub(crate) blobs: Blobs,
    pub(crate) routing: Arc<Routing>,
}

impl Tasks {
    /// Picks them all.
    pub fn unfinished() -> Vec<Filter> {
        [Kind::Task, Kind::Input].map(Filter::all).to_vec()
    }

    /// What `extract` takes from each of them, oldest write first.
    pub async fn scan<T>(
        &self,
        mut extract: impl FnMut(&Key, Task) -> Option<T>,
    ) -> Result<Vec<T>> {
        let watch = self.records.watch(Self::unfinished());
        scan(watch, |entry| Ok(extract(&entry.key, entry.decode()?))).await
    }

    /// Applies `step` to a task as [`Records::modify`] does.
    pub async fn change(
        &self,
        key: &Key,
        mut step: impl FnMut(&mut Task) -> bool,
    ) -> Result<Option<Versioned<Task>>> {
        let step = |task: &mut Option<Versioned<Task>>| {
            let Some(task) = task else { return false };
            step(&mut task.record).then(|| keep_place(task)).is_some()
        };
        self.records.modify(key, step).await
    }

    /// As [`Self::change`], from a copy that may be out of date, and with no read unless the store
    /// fails to answer. Gives `None` if another has written or removed the task since.
    pub async fn try_change(
        &self,
        seen: &Entry,
        mut step: impl FnMut(&mut Task) -> bool,
    ) -> Result<Option<Versioned<Task>>> {
        let mut task = Versioned { record: seen.decode()?, revision: seen.revision };
        if !step(&mut task.record) {
            return Ok(Some(task));
        }
        keep_place(&mut task);
        let value = self.records.encode(&task.record);
        let write = self.records.store().update(&seen.key, value, seen.revision);
        match self.records.try_once(write).await {
            Ok(written) => Ok(written.map(|revision| Versioned { revision, ..task })),
            Err(error) if error.is_transient() => self.change(&seen.key, step).await,
            Err(error) => Err(error),
        }
    }

    /// Writes a changed task, if nobody has written it since it was read.
    pub async fn replace(&self, key: &Key, task: &mut Versioned<Task>) -> Result<bool> {
        keep_place(task);
        let written = self.records.update(key, &task.record, task.revision).await?;
        task.revision = written.unwrap_or(task.revision);
        Ok(written.is_some())
    }

    /// Retires a task in whatever state it is, and lets go of its blobs. Says whether it was there.
    pub async fn discard(&self, key: &Key, reason: DoneReason) -> Result<bool> {
        let Some(task) = self.records.get::<Task>(key).await? else { return Ok(false) };
        self.retire(key, task.revision, reason).await?;
        if let State::Finished { handoff: commit, .. } = &task.record.state {
            self.blobs.gc.release(commit.blobs(None)).await?;
        }
        self.blobs.gc.release(task.record.blobs().collect::<Vec<_>>()).await?;
        Ok(true)
    }

    /// [Discards](Self::discard) many, and gives how many were there.
    pub async fn discard_all(&self, keys: Vec<Key>, reason: DoneReason) -> Result<usize> {
        let each = stream::iter(keys).map(|key| async move { self.discard(&key, reason).await });
        let were_there: Vec<_> = each.buffered(IN_FLIGHT).try_collect().await?;
        Ok(were_there.into_iter().map(usize::from).sum())
    }

    /// The keys of the messages that a stage or a collector has yet to finish with.
    pub async fn of_reader(&self, name: &str) -> Result<Vec<Key>> {
        let waiting = [Kind::Task, Kind::Input].map(|kind| Filter::reader(kind, name));
        scan(self.records.watch(waiting.to_vec()), |entry| Ok(Some(entry.key.clone()))).await
    }

    /// Marks a record's id as used, and removes it.
    pub async fn retire(&self, key: &Key, revision: Revision, reason: DoneReason) -> Result<()> {
        self.mark_done(key.id, reason).await?;
        if self.records.remove(key, revision).await?.is_none() {
            self.records.delete(key).await?;
        }
        Ok(())
    }

    /// Marks an id as used, for `keep_done`.
    pub async fn mark_done(&self, id: Id, reason: DoneReason) -> Result<()> {
        let lifetime = Some(self.routing.delivery().keep_done);
        self.records.put(&DoneMarker::at(id), &DoneMarker { reason }, lifetime).await.map(drop)
    }

    /// Why the record with this id was removed, if that was within `keep_done`.
    pub async fn done_reason(&self, id: Id) -> Result<Option<DoneReason>> {
        Ok(self.records.read(&DoneMarker::at(id)).await?.map(|DoneMarker { reason }| reason))
    }

    /// Whether a record has this id, or has had it within `keep_done`.
    pub(crate) async fn is_used(&self, id: Id) -> Result<bool> {
        Ok(self.records.find(id).await?.is_some() || self.records.is_done(id).await?)
    }

    /// Creates `route`'s record for `message`, and says whether it is new.
    pub(crate) async fn enqueue(
        &self,
        route: &Route,
        message: &Message,
        class: Option<&str>,
    ) -> Result<bool> {
        let (mut key, mut task) = (route.key(message.id), Task::new(message.clone()));
        task.queued = Timestamp::now();
        match self.index(route, class, &mut key, &mut task).await {
            Ok(()) => {}
            Err(Error::Damaged { what, cause }) => {
                task.state = State::Dead(format!("{what} is unfit: {cause}"))
            }
            // All its readers have finished with it, or it was cancelled.
            Err(Error::Collected(_)) => return Ok(false),
            Err(error) => return Err(error),
        }
        let created = self.records.create(&key, &task).await?.is_some();
        if created && let State::Dead(reason) = &task.state {
            tracing::error!(block = message.lineage.blocks.first, task = %key.id, "dead at `{}`: {reason}", route.name);
        }
        Ok(created)
    }

    /// Reads from the payload what its reader sorts by, so that no watcher has to fetch it.
    async fn index(
        &self,
        route: &Route,
        class: Option<&str>,
        key: &mut Key,
        task: &mut Task,
    ) -> Result<()> {
        let Some(payload) = &task.message.payload else { return Ok(()) };
        let unfit = |cause: String| Error::damaged("the payload", cause);
        match (&route.reader, class) {
            (Reader::Stage { .. }, Some(class)) => class.clone_into(&mut key.lane),
            (Reader::Stage { hardware_field: Some(field) }, None) => {
                let raw = self.blobs.field(payload, field).await?;
                let Some(raw) = raw.filter(|raw| raw != "null") else { return Ok(()) };
                let class = serde_json::from_str::<String>(&raw).ok();
                key.lane = class.filter(|class| check_name(class).is_ok()).ok_or_else(|| {
                    unfit(format!("`{field}` is {}, which names no class", json::printable(&raw)))
                })?;
            }
            (Reader::Collector { fields, .. }, _) => {
                for field in fields {
                    let raw = self.blobs.field(payload, field).await?;
                    task.fields.extend(raw.map(|raw| (field.clone(), json::label(&raw))));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// Keeps a task's place in line through the write that is about to give it a new revision.
fn keep_place(task: &mut Versioned<Task>) {
    task.record.since.get_or_insert(task.revision);
    if matches!(task.record.state, State::Ready { .. }) {
        task.record.queued = Timestamp::now();
    }
}
