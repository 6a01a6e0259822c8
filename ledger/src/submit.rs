//! Bringing new work into the ledger.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future};
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::{Blocks, Fork, Id, Lineage, Message, Share, Trace};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::blob::{Hold, LARGEST_INLINE};
use crate::store::Watch;
use crate::{
    Content, Error, Filter, Gauge, IN_FLIGHT, Key, Kind, Ledger, Loader, Owner, Result, Route,
};

/// The store's size has no watch, so a producer that waits for it asks this often.
pub(crate) const BUDGET_CHECK: Duration = Duration::from_secs(1);
/// For more tasks than this, one replay of the backlog costs less than a count of it for each batch.
const MOST_WITHOUT_REPLAY: usize = 1024;

/// Where and how to submit.
#[derive(Clone, Debug, Default)]
pub struct Submission {
    /// The queue.
    pub queue: String,
    /// The class that these tasks need, in place of their stage's.
    pub hardware: Option<String>,
    /// Whether to do the work even if it has been submitted before.
    pub again: bool,
    /// The submitter's span.
    pub trace: Option<Trace>,
    /// The least time between two tasks.
    pub pace: Option<Duration>,
    /// Whether this is a pipeline's whole input, which goes in however deep the queue is.
    pub whole_input: bool,
}

/// What became of submitted tasks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Submitted {
    /// Those that are new work.
    pub new: usize,
    /// Those that had been submitted before.
    pub duplicates: usize,
    /// Those whose blocks were cancelled while they waited to go in.
    pub cancelled: usize,
}

/// Where the chain starts and pauses, for collectors whose settings do not say.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// The lowest block of the first submission.
    pub first: u64,
    /// The highest block of each whole input, ascending. Empty on a fleet, whose input has no end.
    pub ends: Vec<u64>,
}

/// Keeps tasks to a submission's pace.
pub(crate) struct Pacer {
    pace: Option<Duration>,
    due: Instant,
}

impl Pacer {
    pub(crate) fn new(pace: Option<Duration>) -> Self {
        Self { pace, due: Instant::now() }
    }

    pub(crate) async fn wait(&mut self) {
        if let Some(pace) = self.pace {
            tokio::time::sleep_until(self.due).await;
            // A little lateness is made up for. A long wait for room earns no burst.
            self.due = (self.due + pace).max(Instant::now() - Duration::from_millis(10));
        }
    }
}

/// A task on its way in.
pub(crate) struct Arrival {
    queue: String,
    id: Id,
    lineage: Lineage,
    payload: Bytes,
    class: Option<String>,
    /// The records that a gauge was told to expect for it.
    expected: Vec<Id>,
}

impl Arrival {
    /// `again` is the round and the position of a task that must not count as a duplicate.
    pub(crate) fn new(queue: &str, task: InputTask, fork: Fork, again: Option<(Id, u64)>) -> Self {
        let id = match again {
            Some((round, position)) => round.nth(position),
            None => Id::named("submitted").with(queue).nth(fork.into()).with(&task.payload),
        };
        let (blocks, round) = (Blocks::one(task.block), again.map(|(round, _)| round));
        let lineage = Lineage {
            blocks,
            fork,
            origin: id,
            share: Share::WHOLE,
            round,
            partial: false,
            trace: None,
        };
        Self {
            queue: queue.to_owned(),
            id,
            lineage,
            payload: task.payload.into(),
            class: None,
            expected: Vec::new(),
        }
    }

    /// The class that it needs, in place of its stage's.
    pub(crate) fn needing(self, class: Option<String>) -> Self {
        Self { class, ..self }
    }

    pub(crate) fn traced(mut self, trace: Option<Trace>) -> Self {
        self.lineage.trace = trace;
        self
    }

    pub(crate) fn id(&self) -> Id {
        self.id
    }

    pub(crate) fn block(&self) -> u64 {
        self.lineage.blocks.first
    }

    /// Counts this task in `gauge` at once, so that the next one is judged with it in mind.
    pub(crate) fn count_in<'a>(
        &mut self,
        gauge: &mut Gauge,
        readers: impl IntoIterator<Item = &'a Route>,
    ) {
        for key in readers.into_iter().map(|route| route.key(self.id)) {
            if gauge.expect(&key, &self.queue, self.block()) {
                self.expected.push(key.id);
            }
        }
    }
}

impl Ledger {
    /// Stores `tasks`, oldest block first. Waits while the queue or the store is full.
    pub async fn submit(
        &self,
        submission: &Submission,
        tasks: Vec<InputTask>,
    ) -> Result<Submitted> {
        let mut loader = Loader::new(self, submission.clone(), tasks).await?;
        let (queue, filters) = (&submission.queue, self.backlog_filters(loader.readers()));
        let mut pacer = Pacer::new(submission.pace);

        // What is sure to fit needs no replay of the backlog.
        let mut since_count = IN_FLIGHT;
        while let left @ 1.. = loader.remaining().len() {
            if !submission.whole_input {
                let is_due = since_count >= IN_FLIGHT;
                if self.is_over_budget().await?
                    || is_due && !self.surely_fit(left, &filters).await?
                {
                    break;
                }
                since_count %= IN_FLIGHT;
            }
            pacer.wait().await;
            loader.load().await?;
            since_count += left - loader.remaining().len();
        }
        if loader.remaining().is_empty() {
            return Ok(loader.submitted());
        }

        let (mut gauge, mut watch) = (self.gauge()?, self.watch(filters));
        while !loader.remaining().is_empty() {
            while let Some(Some(event)) = watch.next().now_or_never() {
                gauge.observe(&event?)?;
            }
            gauge.follow(&*self.topology()?);
            let over_budget = self.is_over_budget().await?;
            let batch = loader
                .take_batch(&mut gauge, |gauge, block| gauge.admits(queue, block, over_budget))?;
            if !batch.is_empty() {
                pacer.wait().await;
                loader.store(&batch, &mut gauge).await?;
            } else if !loader.remaining().is_empty() {
                self.wait_for_room(queue, &mut gauge, &mut watch, over_budget).await?;
            }
        }
        Ok(loader.submitted())
    }

    fn backlog_filters(&self, readers: &[Route]) -> Vec<Filter> {
        // For a full store, the oldest block may be anywhere in the pipeline.
        if self.delivery().max_store.is_some() || readers.is_empty() {
            return vec![Filter::all(Kind::Task), Filter::all(Kind::Input)];
        }
        readers.iter().map(|route| Filter::reader(route.kind(), &route.name)).collect()
    }

    /// Whether the store's own count shows room for `tasks` more.
    async fn surely_fit(&self, tasks: usize, backlog: &[Filter]) -> Result<bool> {
        if tasks > MOST_WITHOUT_REPLAY {
            return Ok(false);
        }
        let count = self.patiently(|| self.store().count(backlog)).await?;
        Ok(count.is_some_and(|count| count + tasks as u64 <= self.delivery().max_depth))
    }

    async fn wait_for_room(
        &self,
        queue: &str,
        gauge: &mut Gauge,
        watch: &mut Watch,
        over_budget: bool,
    ) -> Result<()> {
        if over_budget {
            self.complain(&"the store holds more than max_store");
        } else if gauge.is_caught_up() {
            self.complain(&format_args!("the queue `{queue}` holds max_depth unfinished tasks"));
        }
        tokio::select! {
            biased;
            Some(event) = watch.next() => gauge.observe(&event?),
            // Neither the store's size nor a cancel need show in the watch.
            () = tokio::time::sleep(BUDGET_CHECK) => Ok(()),
        }
    }

    /// Creates the records of `arrivals`, and says of each whether it was new.
    pub(crate) async fn admit(&self, arrivals: &[Arrival], gauge: &mut Gauge) -> Result<Vec<bool>> {
        // The first of two equal tasks must be the new one, however their writes interleave.
        let mut seen = std::collections::BTreeSet::new();
        let admitting = arrivals.iter().map(|arrival| {
            let first = seen.insert(arrival.id);
            async move {
                if !first {
                    return Ok((false, Vec::new()));
                }
                let Arrival { queue, id, lineage, payload, .. } = arrival;
                let kept = self.retain_submitted(queue, *id, *lineage, payload.clone()).await?;
                self.admit_one(arrival).await.map(|created| (kept, created))
            }
        });
        let admitted = future::try_join_all(admitting.collect::<Vec<_>>()).await?;
        for (arrival, (_, created)) in arrivals.iter().zip(&admitted) {
            let absent = arrival.expected.iter().filter(|id| !created.contains(id));
            absent.for_each(|&id| gauge.forget(id));
        }
        Ok(admitted.iter().map(|(kept, created)| *kept || !created.is_empty()).collect())
    }

    /// Gives the records that it created: one for each reader to which the task is new.
    async fn admit_one(&self, arrival: &Arrival) -> Result<Vec<Id>> {
        let (topology, Arrival { id, lineage, .. }) = (self.topology()?, arrival);
        let mut readers = Vec::new();
        for route in topology.readers(&arrival.queue) {
            // A large duplicate is not worth uploading. A small one is not worth asking about.
            let large = arrival.payload.len() as u64 > LARGEST_INLINE;
            if !(large && self.is_used(route.key(*id).id).await?) {
                readers.push(route);
            }
        }
        if readers.is_empty() {
            return Ok(Vec::new());
        }
        let holds: Vec<_> =
            readers.iter().map(|route| Hold::Owner(Owner::Record(route.key(*id).id))).collect();
        let payload =
            self.store_payload_for(&holds, Content::Memory(arrival.payload.clone())).await?;
        let (queue, from, attachments) = (arrival.queue.clone(), String::new(), Vec::new());
        let message = Message {
            id: *id,
            queue,
            from,
            lineage: *lineage,
            payload: Some(payload),
            attachments,
        };
        let mut created = Vec::new();
        for route in readers {
            match self.enqueue(route, &message, arrival.class.as_deref()).await {
                Ok(true) => created.push(route.key(*id).id),
                // `Collected`: every reader had already finished with a duplicate.
                Ok(false) | Err(Error::Collected(_)) => {}
                Err(error) => return Err(error),
            }
        }
        if created.is_empty() {
            self.release(message.blobs().collect::<Vec<_>>()).await?;
        }
        Ok(created)
    }

    async fn is_used(&self, id: Id) -> Result<bool> {
        Ok(self.find(id).await?.is_some() || self.is_done(id).await?)
    }

    pub(crate) async fn note_extent(&self, first: u64, end: Option<u64>) -> Result<()> {
        let key = Key::sole(Kind::Extent);
        let created = self.create(&key, &Extent { first, ends: end.into_iter().collect() }).await?;
        if created.is_none()
            && let Some(end) = end
            && let Some(mut extent) = self.get::<Extent>(&key).await?
            && extent.record.ends.last().is_none_or(|&last| last < end)
        {
            extent.record.ends.push(end);
            self.put(&key, &extent.record, None).await?;
        }
        Ok(())
    }
}
