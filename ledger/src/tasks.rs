//! Taking a task's record from one state to the next, and off the ledger.

use proofmill_pipeline::task::{Id, Stamp, State, Task, Tip};
use serde::{Deserialize, Serialize};

use crate::store::{Entry, Revision};
use crate::{Freshness, Key, Kind, Ledger, Result, Versioned};

/// How a record left the ledger. Its done marker says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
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

#[derive(Serialize, Deserialize)]
pub(crate) struct Marker {
    ending: Ending,
}

impl Ledger {
    /// Applies `step` to a task until that holds, and gives the task as it then stands.
    ///
    /// `step` says whether it changed anything. It must change nothing the second time, since a
    /// write that seems lost may have happened.
    pub async fn change(
        &self,
        key: &Key,
        mut step: impl FnMut(&mut Task) -> bool,
    ) -> Result<Option<Versioned<Task>>> {
        while let Some(mut task) = self.get::<Task>(key).await? {
            if !step(&mut task.record) || self.replace(key, &mut task).await? {
                return Ok(Some(task));
            }
        }
        Ok(None)
    }

    /// As [`Self::try_change`], but if another has written the task since, it gives the copy back.
    #[deprecated(note = "use `try_change`")]
    pub async fn race(
        &self,
        seen: &Entry,
        step: impl FnMut(&mut Task) -> bool,
    ) -> Result<Option<Versioned<Task>>> {
        match self.try_change(seen, step).await? {
            None if self.entry(&seen.key).await?.is_some() => seen.versioned().map(Some),
            changed => Ok(changed),
        }
    }

    /// As [`Self::change`], from a copy that may be out of date, and with no read unless the store
    /// fails to answer. Gives `None` if another has written or removed the task since.
    pub async fn try_change(
        &self,
        seen: &Entry,
        mut step: impl FnMut(&mut Task) -> bool,
    ) -> Result<Option<Versioned<Task>>> {
        let mut task = seen.versioned()?;
        if !step(&mut task.record) {
            return Ok(Some(task));
        }
        stamp(&mut task);
        let write = self.store().update(&seen.key, self.encode(&task.record), seen.revision);
        match self.guard().once(write).await {
            Ok(written) => Ok(written.map(|revision| Versioned { revision, ..task })),
            Err(error) if error.is_passing() => self.change(&seen.key, step).await,
            Err(error) => Err(error),
        }
    }

    /// Writes a changed task, if nobody has written it since it was read.
    pub async fn replace(&self, key: &Key, task: &mut Versioned<Task>) -> Result<bool> {
        stamp(task);
        let written = self.update(key, &task.record, task.revision).await?;
        task.revision = written.unwrap_or(task.revision);
        Ok(written.is_some())
    }

    /// Creates the successors of a finished task, and retires it. Says whether it was finished.
    pub async fn complete(
        &self,
        key: &Key,
        task: &Versioned<Task>,
        freshness: Freshness,
    ) -> Result<bool> {
        let State::Finished { handoff: sealed, .. } = &task.record.state else { return Ok(false) };
        let handoff = self.carry_out(sealed, freshness).await?;
        self.retire(key, task.revision, Ending::Done).await?;
        self.release_handoff(sealed, handoff.as_ref()).await?;
        self.release(task.record.blobs().collect::<Vec<_>>()).await?;
        Ok(true)
    }

    /// Retires a task in whatever state it is, and lets go of its blobs. Says whether it was there.
    pub async fn discard(&self, key: &Key, ending: Ending) -> Result<bool> {
        let Some(task) = self.get::<Task>(key).await? else { return Ok(false) };
        self.retire(key, task.revision, ending).await?;
        if let State::Finished { handoff, .. } = &task.record.state {
            self.release_handoff(handoff, None).await?;
        }
        self.release(task.record.blobs().collect::<Vec<_>>()).await?;
        Ok(true)
    }

    /// Removes a record, and marks its id as used, so that no stalled process can create it again.
    pub async fn retire(&self, key: &Key, revision: Revision, ending: Ending) -> Result<()> {
        self.mark_done(key.id, ending).await?;
        if self.remove(key, revision).await?.is_none() {
            self.delete(key).await?;
        }
        Ok(())
    }

    /// Marks an id as used, for `keep_done`.
    pub async fn mark_done(&self, id: Id, ending: Ending) -> Result<()> {
        let lifetime = Some(self.delivery().keep_done);
        self.put(&Key::new(Kind::Done, id), &Marker { ending }, lifetime).await.map(drop)
    }

    /// How the record with this id ended, if it did so within `keep_done`.
    pub async fn ending(&self, id: Id) -> Result<Option<Ending>> {
        Ok(self.get::<Marker>(&Key::new(Kind::Done, id)).await?.map(|marker| marker.record.ending))
    }

    /// Whether the record with this id has been retired.
    pub async fn is_done(&self, id: Id) -> Result<bool> {
        Ok(self.ending(id).await?.is_some())
    }
}

/// Keeps a task's place in line through the write that is about to give it a new revision.
fn stamp(task: &mut Versioned<Task>) {
    task.record.since.get_or_insert(task.revision);
    if matches!(task.record.state, State::Ready { .. }) {
        task.record.queued = Stamp::now();
    }
}
