//! What a strategy sees. Payloads stay in the ledger until their group is finished.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{self, AtomicUsize};
use std::time::Duration;

use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{Blocks, Id, Lineage, Share, Task};
use tokio::time::Instant;

use super::waiting::Waiting;

/// A message that waits at a collector.
#[derive(Debug)]
pub struct Input {
    id: Id,
    /// The place of its queue in the collector's list.
    pub(crate) rank: usize,
    queue: Arc<str>,
    from: Box<str>,
    pub(crate) lineage: Lineage,
    fields: Box<[(String, String)]>,
    is_empty: bool,
    /// The revision at which it was stored.
    pub(crate) since: u64,
    pub(crate) arrived: Instant,
}

impl Input {
    pub(crate) fn new(
        id: Id,
        task: Task,
        revision: u64,
        queues: &[Arc<str>],
        now: Instant,
    ) -> Self {
        let Task { message, fields, since, .. } = task;
        let rank = queues.iter().position(|queue| **queue == message.queue).unwrap_or(queues.len());
        Self {
            id,
            rank,
            queue: queues.get(rank).cloned().unwrap_or_else(|| message.queue.into()),
            from: message.from.into(),
            lineage: message.lineage,
            fields: fields.into_iter().collect(),
            is_empty: message.payload.is_none(),
            since: since.unwrap_or(revision),
            arrived: now,
        }
    }

    /// Its id at this collector.
    pub fn id(&self) -> Id {
        self.id
    }

    /// The queue that it came through.
    pub fn queue(&self) -> &str {
        &self.queue
    }

    /// The blocks that it covers.
    pub fn blocks(&self) -> Blocks {
        self.lineage.blocks
    }

    /// One of the payload fields that the collector lists in `fields`. A string has lost its quotes,
    /// and a whole number is in decimal, however the payload spelt it.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|(field, _)| field == name).map(|(_, value)| value.as_str())
    }

    /// A [field](Self::field) as a `T`. The error is fit to be the reason for making the input dead.
    pub fn parse<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<T, String> {
        let shown = printable(name);
        let text = self.field(name).ok_or_else(|| format!("it has no field `{shown}`"))?;
        text.parse().map_err(|cause| format!("its `{shown}` is {}: {cause}", printable(text)))
    }

    /// Whether a collector on its way gave up waiting for something that belongs in it.
    pub fn is_partial(&self) -> bool {
        self.lineage.partial
    }

    /// Whether it stands for a fan-out that made nothing. It has no payload, and no array holds it.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// Its place in an emitted array, which does not depend on when it arrived.
    pub(crate) fn place(&self) -> (usize, Blocks, Share, &str, Id) {
        (self.rank, self.blocks(), self.lineage.share, &self.from, self.id)
    }
}

/// By block, then input queue, then fan-out position.
impl Ord for Input {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.blocks(), self.place()).cmp(&(other.blocks(), other.place()))
    }
}

impl PartialOrd for Input {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Input {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Input {}

/// The waiting inputs that have one routing key.
pub struct Group<'a> {
    pub(crate) inputs: &'a BTreeSet<Arc<Input>>,
    pub(crate) next_block: u64,
    pub(crate) last_block: Option<u64>,
    pub(crate) last_arrival: Instant,
    pub(crate) now: Instant,
    pub(crate) visits: &'a Visits,
}

/// How many inputs a strategy has read, which stands for the cost of its answer.
#[derive(Default)]
pub(crate) struct Visits(AtomicUsize);

impl Visits {
    pub(crate) fn total(&self) -> usize {
        self.0.load(atomic::Ordering::Relaxed)
    }
}

impl<'a> Group<'a> {
    /// By block, then input queue, then fan-out position.
    pub fn inputs(&self) -> impl DoubleEndedIterator<Item = &'a Input> + Clone + use<'a> {
        let Visits(visits) = self.visits;
        self.inputs.iter().map(move |input| {
            visits.fetch_add(1, atomic::Ordering::Relaxed);
            &**input
        })
    }

    /// The block after the group's last [batch](crate::Finish::batch), or else the first of the chain.
    /// After a reorg it is the start of the first batch that was cancelled.
    pub fn next_block(&self) -> u64 {
        self.next_block
    }

    /// The last block that will ever come. Only `run` knows one.
    pub fn last_block(&self) -> Option<u64> {
        self.last_block
    }

    /// How long this collector has known of `input`. A restart begins the count anew.
    pub fn age(&self, input: &Input) -> Duration {
        self.now - input.arrived
    }

    /// The time since the latest input came.
    pub fn quiet(&self) -> Duration {
        self.now - self.last_arrival
    }

    /// Says that the group waits for `what`, as `proofmill explain` will show.
    pub fn waiting_for(&self, what: impl Into<String>) -> Waiting {
        Waiting::new(self.oldest_block(), what)
    }

    pub(crate) fn oldest_block(&self) -> u64 {
        self.inputs.first().map_or(self.next_block, |input| input.blocks().first)
    }

    pub(crate) fn of_queue(
        &self,
        queue: &'a str,
    ) -> impl Iterator<Item = &'a Input> + Clone + use<'a> {
        self.inputs().filter(move |input| input.queue() == queue)
    }
}

/// The `count` inputs that were stored first, or else what is lacking.
pub(super) fn earliest<'a>(
    inputs: impl Iterator<Item = &'a Input>,
    count: usize,
) -> Result<Vec<&'a Input>, String> {
    let mut inputs: Vec<_> = inputs.filter(|input| !input.is_empty()).collect();
    if let lack @ 1.. = count.saturating_sub(inputs.len()) {
        return Err(format!("{lack} more input{}", if lack == 1 { "" } else { "s" }));
    }
    inputs.sort_by_key(|input| input.since);
    inputs.truncate(count);
    Ok(inputs)
}
