//! A submission on its way into the store, a batch at a time.

use std::sync::Arc;

use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::{Forks, Tip};
use proofmill_store::{Error, Filter, IN_FLIGHT, Records, Result};

use super::headers::SubmitHeaders;
use super::submission::Pacer;
use super::writer::BUDGET_CHECK;
use crate::{Ledger, NewTask, QueueWriter, Route, Routing, Submission, Submitted, Tasks};

/// A batch ends once it has this many bytes, so that the store's size is checked in time.
const BATCH_BYTES: usize = 512 << 10;
/// For more tasks than this, one replay of the backlog costs less than a count of it for each batch.
const MOST_WITHOUT_REPLAY: usize = 1024;

/// Stores a submission's tasks, oldest block first.
pub struct Loader {
    records: Records,
    routing: Arc<Routing>,
    writer: QueueWriter,
    submission: Submission,
    /// Those of the next task.
    headers: SubmitHeaders,
    pacer: Pacer,
    readers: Vec<Route>,
    forks: Forks,
    tasks: std::vec::IntoIter<InputTask>,
    submitted: Submitted,
}

impl Loader {
    /// Tells the collectors which blocks are to come, and stores no task yet.
    pub async fn new(
        ledger: &Ledger,
        submission: Submission,
        mut tasks: Vec<InputTask>,
    ) -> Result<Self> {
        let (queue, topology) = (&submission.queue, ledger.routing.topology()?);
        let readers: Vec<_> = topology.table.readers(queue).cloned().collect();
        if readers.is_empty() {
            if !topology.is_open() {
                let fault = format!("no stage or collector reads the queue `{queue}`");
                return Err(Error::Unusable(fault));
            }
            tracing::warn!(
                "nothing reads `{queue}` yet: its tasks are kept for the first that does"
            );
        }
        tasks.sort_by_key(|task| task.block);
        let mut writer = QueueWriter::new(ledger)?;
        if let (Some(first), Some(last)) = (tasks.first(), tasks.last()) {
            writer.note_range(first.block, submission.whole_input.then_some(last.block)).await?;
        }
        Ok(Self {
            records: ledger.records.clone(),
            routing: ledger.routing.clone(),
            forks: ledger.routing.latest_forks().await?,
            headers: SubmitHeaders::of(&submission, || ledger.records.new_id()),
            pacer: Pacer::new(submission.pace),
            writer,
            submission,
            readers,
            tasks: tasks.into_iter(),
            submitted: Submitted::default(),
        })
    }

    /// The stages and collectors that read the queue.
    pub fn readers(&self) -> &[Route] {
        &self.readers
    }

    /// The tasks that have yet to be stored, oldest block first.
    pub fn remaining(&self) -> &[InputTask] {
        self.tasks.as_slice()
    }

    /// What has become of the others.
    pub fn submitted(&self) -> Submitted {
        self.submitted
    }

    /// Stores them all. Waits while the queue or the store is full.
    pub async fn load_all(mut self) -> Result<Submitted> {
        let filters = self.backlog_filters();
        // What is sure to fit needs no replay of the backlog.
        let mut since_count = IN_FLIGHT;
        while let left @ 1.. = self.tasks.len() {
            if !self.submission.whole_input {
                self.writer.refresh().await?;
                if self.writer.over_budget
                    || since_count >= IN_FLIGHT && !self.surely_fit(&filters).await?
                {
                    self.writer.watch(filters);
                    break;
                }
                since_count %= IN_FLIGHT;
            }
            self.load_some().await?;
            since_count += left - self.tasks.len();
        }
        while let [InputTask { block, .. }, ..] = *self.remaining() {
            self.writer.wait_for_room(&self.submission.queue, block, BUDGET_CHECK).await?;
            self.load_batch(true).await?;
        }
        Ok(self.submitted)
    }

    /// Stores the next few tasks, however full the queue and the store are.
    pub async fn load_some(&mut self) -> Result<()> {
        self.load_batch(false).await
    }

    async fn load_batch(&mut self, needs_room: bool) -> Result<()> {
        let Submission { queue, pace, .. } = &self.submission;
        let most = if pace.is_some() { 1 } else { IN_FLIGHT };
        let (topology, mut batch, mut bytes) = (self.routing.topology()?, Vec::new(), 0);
        while batch.len() < most
            && bytes < BATCH_BYTES
            && let [InputTask { block, .. }, ..] = *self.tasks.as_slice()
        {
            let fork = self.forks.of(block);
            if topology.forks.cancelled(Tip { block, fork }) {
                // The blocks ascend, so a cancel takes all that are left.
                self.submitted.cancelled = std::mem::take(&mut self.tasks).len();
            }
            let has_room = !needs_room || self.writer.has_room(queue, block);
            let Some(task) = has_room.then(|| self.tasks.next()).flatten() else { break };
            bytes += task.payload.len();
            let mut task = NewTask::new(queue, task, fork, self.headers.advance());
            if needs_room {
                self.writer.expect(&mut task, self.readers.iter());
            }
            batch.push(task);
        }
        if !batch.is_empty() {
            self.pacer.wait().await;
        }
        for new in self.writer.write(&batch).await? {
            *(if new { &mut self.submitted.new } else { &mut self.submitted.duplicates }) += 1;
        }
        Ok(())
    }

    fn backlog_filters(&self) -> Vec<Filter> {
        // For a full store, the oldest block may be anywhere in the pipeline.
        if self.routing.delivery().max_store.is_some() || self.readers.is_empty() {
            return Tasks::unfinished();
        }
        self.readers.iter().map(|route| Filter::reader(route.kind(), &route.name)).collect()
    }

    /// Whether the store's own count shows room for all that are left.
    async fn surely_fit(&mut self, backlog: &[Filter]) -> Result<bool> {
        let (left, records) = (self.tasks.len(), &self.records);
        if left > MOST_WITHOUT_REPLAY {
            return Ok(false);
        }
        let count = records.with_retry(|| records.store().count(backlog)).await?;
        Ok(count.is_some_and(|count| count + left as u64 <= self.routing.delivery().max_depth))
    }
}
