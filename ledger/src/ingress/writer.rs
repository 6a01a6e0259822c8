//! Creating the records of new tasks, as far as the queues have room.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, future, stream};
use proofmill_artifacts::{Content, Hold, LARGEST_INLINE, Owner};
use proofmill_pipeline::task::{Commit, Id, Message};
use proofmill_store::{Filter, Record, Result, Watch};
use tokio::time::{Instant, timeout_at};

use crate::{Backlog, InputRange, Ledger, NewTask, RetainedMessages, Route, Tasks};

/// The store's size has no watch, so a writer that waits for it asks this often.
pub(super) const BUDGET_CHECK: Duration = Duration::from_secs(1);

/// The one way into a pipeline's queues.
pub struct QueueWriter {
    tasks: Arc<Tasks>,
    retained: Arc<RetainedMessages>,
    pub(super) backlog: Backlog,
    watch: Watch,
    pub(super) over_budget: bool,
}

impl QueueWriter {
    /// It finds no room until it has been shown the backlog.
    pub fn new(ledger: &Ledger) -> Result<Self> {
        let (tasks, retained) = (ledger.tasks.clone(), ledger.retained.clone());
        let (backlog, watch) = (Backlog::new(&ledger.routing)?, stream::pending().boxed());
        Ok(Self { tasks, retained, backlog, watch, over_budget: false })
    }

    /// Keeps count of the tasks that `filters` pick.
    pub fn watch(&mut self, filters: Vec<Filter>) {
        self.watch = self.tasks.records.watch(filters);
    }

    /// Tells the collectors where the chain starts, and where a whole input ends.
    pub async fn note_range(&mut self, first: u64, end: Option<u64>) -> Result<()> {
        let (records, key) = (&self.tasks.records, InputRange::sole());
        let created =
            records.create(&key, &InputRange { first, ends: end.into_iter().collect() }).await?;
        if created.is_none()
            && let Some(end) = end
            && let Some(mut range) = records.read::<InputRange>(&key).await?
            && range.ends.last().is_none_or(|&last| last < end)
        {
            range.ends.push(end);
            records.put(&key, &range, None).await?;
        }
        Ok(())
    }

    /// Waits up to `timeout` for room for `block` in `queue`, and says whether there is any.
    pub async fn wait_for_room(
        &mut self,
        queue: &str,
        block: u64,
        timeout: Duration,
    ) -> Result<bool> {
        self.refresh().await?;
        let deadline = Instant::now() + timeout;
        loop {
            // Unconstrained, or the runtime would cut the reading short with events still waiting.
            while let Some(Some(event)) =
                tokio::task::unconstrained(self.watch.next()).now_or_never()
            {
                self.backlog.observe(&event?)?;
            }
            if self.has_room(queue, block) {
                return Ok(true);
            }
            match timeout_at(deadline, self.watch.next()).await {
                Ok(Some(event)) => self.backlog.observe(&event?)?,
                Ok(None) | Err(_) => break,
            }
        }
        let records = &self.tasks.records;
        if self.over_budget {
            records.warn_waiting(&"the store holds more than max_store");
        } else if self.backlog.is_caught_up() {
            records.warn_waiting(&format_args!("the queue `{queue}` holds max_depth unfinished tasks, and has no room for block {block}"));
        }
        Ok(false)
    }

    /// Makes `task` the commit `id` of `record`, for a writer that must store its position with it.
    pub async fn commit_of(
        &mut self,
        record: Id,
        id: Id,
        task: NewTask,
    ) -> Result<(Owner, Commit)> {
        let owner = Owner::Decision { record, handoff: id };
        let payload = self.tasks.blobs.store_payload(owner, Content::Memory(task.payload)).await?;
        Ok((owner, Commit::new(id, vec![Message { payload: Some(payload), ..task.message }])))
    }

    /// Learns the fleet's limits, and whether the store holds more than `max_store`.
    pub(super) async fn refresh(&mut self) -> Result<()> {
        let Tasks { records, routing, .. } = &*self.tasks;
        self.backlog.follow(routing)?;
        self.over_budget = match routing.delivery().max_store {
            Some(budget) => records.with_retry(|| records.store().usage()).await? > budget,
            None => false,
        };
        Ok(())
    }

    pub(super) fn has_room(&self, queue: &str, block: u64) -> bool {
        self.backlog.admits(queue, block, self.over_budget)
    }

    /// Counts a task at once, so that the next one is judged with it in mind.
    ///
    /// `readers` must be among those that are watched, or their tasks would never be seen to end.
    pub(super) fn expect<'a>(
        &mut self,
        task: &mut NewTask,
        readers: impl Iterator<Item = &'a Route>,
    ) {
        for route in readers {
            let key = route.key(task.message.id);
            if self.backlog.expect(&key, &task.message.queue, task.block()) {
                task.expected.push(key.id);
            }
        }
    }

    /// Creates the records of `batch`, and says of each task whether it was new.
    pub(super) async fn write(&mut self, batch: &[NewTask]) -> Result<Vec<bool>> {
        // The first of two equal tasks must be the new one, however their writes interleave.
        let (mut seen, tasks, retained) = (BTreeSet::new(), &self.tasks, &self.retained);
        let writing = batch.iter().map(|task| {
            let is_first = seen.insert(task.message.id);
            async move {
                if !is_first {
                    return Ok((false, Vec::new()));
                }
                let payload = Content::Memory(task.payload.clone());
                let kept = retained.keep_submitted(task.message.clone(), payload).await?;
                create_records(tasks, task).await.map(|created| (kept, created))
            }
        });
        let written = future::try_join_all(writing.collect::<Vec<_>>()).await?;
        for (task, (_, created)) in batch.iter().zip(&written) {
            let absent = task.expected.iter().filter(|id| !created.contains(id));
            absent.for_each(|&id| self.backlog.forget(id));
        }
        Ok(written.iter().map(|(kept, created)| *kept || !created.is_empty()).collect())
    }
}

/// Gives the records that it created: one for each reader to which the task is new.
async fn create_records(tasks: &Tasks, task: &NewTask) -> Result<Vec<Id>> {
    let (topology, record) =
        (tasks.routing.topology()?, |route: &Route| route.key(task.message.id).id);
    let mut readers = Vec::new();
    for route in topology.table.readers(&task.message.queue) {
        // A large duplicate is not worth uploading. A small one is not worth asking about.
        if !(task.payload.len() as u64 > LARGEST_INLINE && tasks.is_used(record(route)).await?) {
            readers.push(route);
        }
    }
    if readers.is_empty() {
        return Ok(Vec::new());
    }
    let holds: Vec<_> = readers.iter().map(|route| Hold::of(record(route))).collect();
    let payload =
        tasks.blobs.store_payload_for(&holds, Content::Memory(task.payload.clone())).await?;
    let (message, mut created) =
        (Message { payload: Some(payload), ..task.message.clone() }, Vec::new());
    for route in readers {
        if tasks.enqueue(route, &message, task.class.as_deref()).await? {
            created.push(record(route));
        }
    }
    if created.is_empty() {
        tasks.blobs.gc.release(message.blobs().collect::<Vec<_>>()).await?;
    }
    Ok(created)
}
