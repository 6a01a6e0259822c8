//! Applying a commit: creating its successors and releasing its results.
//!
//! Any number of processes may do this, at once or after each other's crash, to the same effect.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_artifacts::{Content, Hold, Owner};
use proofmill_pipeline::task::{Commit, CommitBody, Id, Message, State, StoredCommit, Task};
use proofmill_store::{Error, IN_FLIGHT, Key, Result, Versioned, decode, encode};

use crate::results::fits_log;
use crate::{CommitAge, DoneReason, Reader, ResultLog, RetainedMessages, Route, Tasks, Topology};

/// Leaves room in a 1 MiB message for the rest of a task's record.
const LARGEST_INLINE_COMMIT: usize = 128 << 10;

/// The one way in which outputs go on: a task's, a collector's and a source's alike.
pub struct Commits {
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) retained: Arc<RetainedMessages>,
    pub(crate) results: Arc<ResultLog>,
}

impl Commits {
    /// Puts `commit` in a form that fits a record. If it is large, it lasts as long as `owner`.
    pub async fn prepare(&self, owner: Owner, commit: Commit) -> Result<StoredCommit> {
        let (id, bytes) = (commit.id, encode(&commit));
        let body = if bytes.len() > LARGEST_INLINE_COMMIT {
            CommitBody::Stored(self.tasks.blobs.store(owner, Content::Memory(bytes)).await?)
        } else {
            CommitBody::Inline(commit)
        };
        Ok(StoredCommit { id, body, log_floor: self.tasks.records.store().log_floor() })
    }

    /// Sends the outputs on, has `settle` clear the commit from its record, and lets go of its blobs.
    ///
    /// `settle` gets `None` if others have long since done all of it.
    pub async fn apply<F: Future<Output = Result<()>>>(
        &self,
        stored: &StoredCommit,
        age: CommitAge,
        settle: impl FnOnce(Option<&Commit>) -> F,
    ) -> Result<()> {
        let commit = self.send(stored, age).await?;
        settle(commit.as_ref()).await?;
        self.tasks.blobs.gc.release(stored.blobs(commit.as_ref())).await
    }

    /// Applies the commit of a finished task, and retires the task. Says whether it was finished.
    pub async fn complete(
        &self,
        key: &Key,
        task: &Versioned<Task>,
        age: CommitAge,
    ) -> Result<bool> {
        self.complete_in_steps(key, task, age, || {}).await
    }

    /// As [`Self::complete`], and calls `on_sent` once the outputs have gone on.
    pub async fn complete_in_steps(
        &self,
        key: &Key,
        task: &Versioned<Task>,
        age: CommitAge,
        on_sent: impl FnOnce(),
    ) -> Result<bool> {
        let State::Finished { handoff: commit, .. } = &task.record.state else { return Ok(false) };
        let retire = |_: Option<&Commit>| {
            on_sent();
            self.tasks.retire(key, task.revision, DoneReason::Done)
        };
        self.apply(commit, age, retire).await?;
        self.tasks.blobs.gc.release(task.record.blobs().collect::<Vec<_>>()).await?;
        Ok(true)
    }

    pub(crate) async fn send(
        &self,
        stored: &StoredCommit,
        age: CommitAge,
    ) -> Result<Option<Commit>> {
        let commit = match &stored.body {
            CommitBody::Inline(commit) => commit.clone(),
            CommitBody::Stored(blob) => {
                match self.tasks.blobs.read_all(Content::Stored(blob.clone())).await {
                    Err(Error::Collected(_)) => return Ok(None),
                    bytes => decode("a commit", &bytes?)?,
                }
            }
        };
        self.send_outputs(&commit, stored.log_floor, age).await?;
        Ok(Some(commit))
    }

    /// An output whose blob is gone has been delivered or cancelled. That says nothing of the others.
    async fn send_outputs(&self, commit: &Commit, log_floor: u64, age: CommitAge) -> Result<()> {
        let topology = self.tasks.routing.topology()?;
        let mut outputs: Vec<_> = (0..).zip(&commit.outputs).collect();
        outputs.retain(|(_, output)| !topology.forks.cancelled(output.lineage.tip()));
        self.retained.keep_outputs(&topology, &outputs).await?;

        let holds = holds(&topology, commit.id, &outputs);
        let gc = &self.tasks.blobs.gc;
        let holding: Vec<_> = holds.iter().map(|(&blob, holds)| gc.hold(blob, holds)).collect();
        stream::iter(holding).buffered(IN_FLIGHT).try_collect::<()>().await?;

        let (mut tasks, mut released) = (Vec::new(), Vec::new());
        for (_, output) in outputs {
            match (&output.payload, topology.table.readers(&output.queue).next()) {
                (Some(_), None) => released.push(output),
                _ => deliveries(&topology, output.clone(), &mut BTreeSet::new(), &mut tasks),
            }
        }
        let creating = stream::iter(0..tasks.len())
            .map(|index| self.tasks.enqueue(tasks[index].0, &tasks[index].1, None));
        creating.buffered(IN_FLIGHT).map_ok(drop).try_collect::<()>().await?;
        self.results.append(&released, log_floor, age).await
    }
}

/// Lists who gets `message`. An empty fan-out goes straight through stages, to the collectors behind.
fn deliveries<'a>(
    topology: &'a Topology,
    message: Message,
    passed: &mut BTreeSet<&'a str>,
    tasks: &mut Vec<(&'a Route, Message)>,
) {
    for route in topology.table.readers(&message.queue).collect::<Vec<_>>() {
        if message.payload.is_some() || matches!(route.reader, Reader::Collector { .. }) {
            tasks.push((route, message.clone()));
        } else if passed.insert(&route.name) {
            let (id, queue, from) =
                (route.key(message.id).id.nth(0), route.output.clone(), route.name.clone());
            deliveries(topology, Message { id, queue, from, ..message.clone() }, passed, tasks);
            passed.remove(route.name.as_str());
        }
    }
}

/// For each blob, who will need it. Runs of outputs that share a blob take one entry per reader.
fn holds(topology: &Topology, commit: Id, outputs: &[(u64, &Message)]) -> BTreeMap<Id, Vec<Hold>> {
    let mut all = BTreeMap::<Id, Vec<Hold>>::new();
    for &(index, output) in outputs {
        let mut readers: Vec<_> =
            topology.table.readers(&output.queue).map(|route| Some(route.name.clone())).collect();
        if readers.is_empty() && !fits_log(output) {
            readers.push(None);
        }
        for (blob, reader) in
            output.blobs().flat_map(|blob| readers.iter().map(move |reader| (blob, reader.clone())))
        {
            let holds = all.entry(blob.id).or_default();
            let run = holds.iter_mut().rev().find_map(|hold| match hold {
                Hold::Outputs { indices, reader: other, .. }
                    if *other == reader && indices.end >= index =>
                {
                    Some(indices)
                }
                _ => None,
            });
            match run {
                Some(indices) => indices.end = index + 1,
                None => holds.push(Hold::Outputs { commit, indices: index..index + 1, reader }),
            }
        }
    }
    all
}
