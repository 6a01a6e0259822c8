//! Turning what plain NATS clients publish into tasks. A bad message is rejected, and stalls nothing.
//!
//! The server refuses a client once too many messages wait, whatever the block. If that is the block
//! which all of them wait for, nothing would ever move. So the ingestor listens to what is refused,
//! and makes room for the client's next try.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::pin::Pin;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, future, stream};
use proofmill_artifacts::Content;
use proofmill_pipeline::file::format_size;
use proofmill_pipeline::json::{self, InputTask};
use proofmill_pipeline::task::{Fork, Forks, Id, Tip};
use proofmill_store::{Event, IN_FLIGHT, IngressMessage, IngressStream, Record, Result};
use tokio::time::sleep;

use super::headers::SubmitHeaders;
use super::writer::BUDGET_CHECK;
use crate::{Backpressure, Cancel, Ledger, NewTask, QueueWriter, Rejected, Tasks};

const EVENTS_AT_ONCE: usize = 1024;

type Subscription = Pin<Box<dyn Stream<Item = (String, Bytes)> + Send + Sync>>;

struct Ingestor {
    ledger: Ledger,
    ingress: IngressStream,
    /// By queue, the block and position of each sound message that has yet to be admitted.
    waiting: BTreeMap<String, BTreeSet<(u64, u64)>>,
    /// The messages that were read last, which most often go in at once.
    at_hand: BTreeMap<u64, (InputTask, SubmitHeaders)>,
    cancels: Vec<Cancel>,
    /// What all of `cancels` come to.
    forks: Forks,
    range_noted: bool,
    /// Present only while clients are being refused.
    subscription: Option<Subscription>,
    /// The queue and block of a task that was refused a moment ago.
    refused: Option<(String, u64)>,
}

/// Says which queues are full, and takes in from the entry subjects what there is room for.
pub(crate) async fn regulate(ledger: &Ledger) -> Result<Infallible> {
    let Ledger { records, routing, .. } = ledger;
    let filters = [Tasks::unfinished(), vec![Backpressure::filter()]].concat();
    let mut events = records.watch(filters).ready_chunks(EVENTS_AT_ONCE);
    let ingress = records.store().ingress();
    let messages =
        ingress.as_ref().map_or_else(|| stream::pending().boxed(), IngressStream::messages);
    let mut messages = messages.ready_chunks(IN_FLIGHT);
    let mut ingestor = ingress.map(|ingress| Ingestor::new(ledger.clone(), ingress));
    let mut writer = QueueWriter::new(ledger)?;
    let (mut published, mut published_at) = (Backpressure::default(), 0);
    loop {
        writer.backlog.follow(routing)?;
        if writer.backlog.is_caught_up() && writer.backlog.pressure() != published {
            published = writer.backlog.pressure();
            published_at = records.put(&Backpressure::sole(), &published, None).await?;
        }
        let mut admitted = false;
        if let Some(ingestor) = &mut ingestor {
            admitted = ingestor.admit(&mut writer).await?;
        }
        let waits_for_budget = routing.delivery().max_store.is_some()
            && ingestor.as_ref().is_some_and(Ingestor::is_waiting);
        tokio::select! {
            biased;
            Some(messages) = messages.next() => if let Some(ingestor) = &mut ingestor {
                ingestor.sort(messages.into_iter().collect::<Result<_>>()?).await?;
            },
            Some(events) = events.next() => for event in events {
                match event? {
                    // What another leader wrote must be put right as well.
                    Event::Put(entry) if entry.key.kind == Backpressure::KIND => if entry.revision > published_at {
                        published = entry.decode()?;
                    },
                    event => writer.backlog.observe(&event)?,
                }
            },
            Some(()) = future::OptionFuture::from(ingestor.as_mut().map(Ingestor::next_refusal)) => {}
            () = future::ready(()), if admitted => {}
            () = sleep(BUDGET_CHECK), if waits_for_budget => {}
        }
    }
}

impl Ingestor {
    fn new(ledger: Ledger, ingress: IngressStream) -> Self {
        Self {
            ledger,
            ingress,
            waiting: BTreeMap::new(),
            at_hand: BTreeMap::new(),
            cancels: Vec::new(),
            forks: Forks::default(),
            range_noted: false,
            subscription: None,
            refused: None,
        }
    }

    fn is_waiting(&self) -> bool {
        self.waiting.values().any(|messages| !messages.is_empty())
    }

    async fn sort(&mut self, messages: Vec<IngressMessage>) -> Result<()> {
        self.at_hand.clear();
        let opening: Vec<_> = messages.iter().map(|message| self.open(message)).collect();
        let tasks = future::try_join_all(opening).await?;
        for (IngressMessage { queue, position, .. }, task) in messages.into_iter().zip(tasks) {
            let Some((task, headers)) = task else { continue };
            self.waiting.entry(queue).or_default().insert((task.block, position));
            self.at_hand.insert(position, (task, headers));
        }
        Ok(())
    }

    /// Waits until the server refuses a sound task. It is safe to drop.
    async fn next_refusal(&mut self) {
        while let Some(subscription) = &mut self.subscription
            && let Some((queue, body)) = subscription.next().await
        {
            if self.is_full(&queue)
                && let Ok(task) = self.read(&body)
            {
                self.refused = Some((queue, task.block));
                return;
            }
        }
        future::pending().await
    }

    /// Admits one batch of the messages for which there is room, oldest block first. Says whether there were any.
    async fn admit(&mut self, writer: &mut QueueWriter) -> Result<bool> {
        if !self.waiting.keys().any(|queue| self.is_full(queue)) {
            (self.subscription, self.refused) = (None, None);
        } else if self.subscription.is_none() {
            self.subscription =
                Some(Box::pin(self.ledger.records.with_retry(|| self.ingress.subscribe()).await?));
        }
        if !self.is_waiting() || !writer.backlog.is_caught_up() {
            return Ok(false);
        }
        writer.refresh().await?;
        let topology = self.ledger.routing.topology()?;
        let (mut positions, mut batch, mut taken) = (Vec::new(), Vec::new(), 0);
        while taken < IN_FLIGHT
            && let Some((queue, position)) = self.next(writer)
        {
            if taken == 0 {
                // A watch could lag behind a cancel that came before this message.
                let known = self.cancels.len();
                self.ledger.routing.read_new_cancels(&mut self.cancels).await?;
                self.cancels[known..].iter().for_each(|new| self.forks.begin(new.fork, new.from));
            }
            taken += 1;
            let Some((task, headers)) = self.fetch(position).await? else { continue };
            let fork = self.fork_of(task.block, position);
            if self.forks.cancelled(Tip { block: task.block, fork }) {
                self.delete(position).await?;
                continue;
            }
            let mut new_task = NewTask::new(&queue, task, fork, headers);
            writer.expect(&mut new_task, topology.table.readers(&queue));
            batch.push(new_task);
            positions.push(position);
        }
        if !self.range_noted
            && let Some(first) = batch.iter().map(NewTask::block).min()
        {
            writer.note_range(first, None).await?;
            self.range_noted = true;
        }
        let new = writer.write(&batch).await?;
        let mut clearing = Vec::new();
        for ((position, task), is_new) in positions.into_iter().zip(&batch).zip(new) {
            clearing.push(self.clear(position, task, is_new));
        }
        future::try_join_all(clearing).await?;
        Ok(taken > 0)
    }

    /// Deletes the message of a task that has been written, and rejects it if it was a duplicate.
    async fn clear(&self, position: u64, task: &NewTask, is_new: bool) -> Result<()> {
        if !is_new {
            let (queue, block) = (task.message.queue.clone(), Some(task.block()));
            let reason = "it repeats an earlier task".to_owned();
            let rejected = Rejected { queue, block, reason, routine: true, body: None };
            self.ledger.rejects.reject(task.message.id.with("duplicate"), rejected, None).await?;
        }
        self.delete(position).await
    }

    fn is_full(&self, queue: &str) -> bool {
        let waiting = self.waiting.get(queue).map_or(0, BTreeSet::len);
        waiting as u64 >= self.ledger.routing.delivery().max_depth
    }

    fn next(&mut self, writer: &QueueWriter) -> Option<(String, u64)> {
        let refused = self.refused.take();
        let needs_room =
            refused.filter(|(queue, block)| self.is_full(queue) && writer.has_room(queue, *block));
        let queues = self.waiting.iter_mut();
        let heads = queues.filter_map(|(queue, waiting)| Some((*waiting.first()?, queue, waiting)));
        let admitted = heads.filter(|((block, _), queue, _)| {
            writer.has_room(queue, *block)
                || needs_room.as_ref().is_some_and(|(full, _)| full == *queue)
        });
        let ((_, position), queue, waiting) = admitted.min_by_key(|(head, ..)| *head)?;
        waiting.pop_first();
        Some((queue.clone(), position))
    }

    async fn fetch(&mut self, position: u64) -> Result<Option<(InputTask, SubmitHeaders)>> {
        if let Some(task) = self.at_hand.remove(&position) {
            return Ok(Some(task));
        }
        match self.ledger.records.with_retry(|| self.ingress.get(position)).await? {
            Some(message) => self.open(&message).await,
            None => Ok(None),
        }
    }

    /// The fork to which `block` belonged when the message at `position` was published.
    fn fork_of(&self, block: u64, position: u64) -> Fork {
        let mut newest_first = self.cancels.iter().rev();
        let began =
            newest_first.find(|cancel| cancel.ingress_end < position && cancel.from <= block);
        began.map_or(0, |cancel| cancel.fork)
    }

    /// Reads a message, or rejects it.
    async fn open(&self, message: &IngressMessage) -> Result<Option<(InputTask, SubmitHeaders)>> {
        let topology = self.ledger.routing.topology()?;
        let queue = &message.queue;
        let reason = if !topology.is_open() && topology.table.readers(queue).next().is_none() {
            "no stage or collector reads this queue".to_owned()
        } else if !topology.is_open() && topology.table.routes().any(|route| route.output == *queue)
        {
            "this is not an entry queue".to_owned()
        } else {
            let headers = SubmitHeaders::read(message, self.ledger.pipeline(), &topology);
            match self.read(&message.body).and_then(|task| Ok((task, headers?))) {
                Ok(sound) => return Ok(Some(sound)),
                Err(fault) => fault,
            }
        };
        let (id, queue) = (Id::named("rejected").nth(message.position), json::printable(queue));
        tracing::warn!(%id, "rejected a message for the queue `{queue}`: {reason}");
        let rejected = Rejected { queue, block: None, reason, routine: false, body: None };
        let body = Content::Memory(message.body.clone());
        self.ledger.rejects.reject(id, rejected, Some(body)).await?;
        self.delete(message.position).await?;
        Ok(None)
    }

    fn read(&self, body: &[u8]) -> Result<InputTask, String> {
        let pipeline = self.ledger.pipeline();
        let limit = self.ledger.routing.delivery().max_task_size;
        if body.len() as u64 > limit {
            return Err(format!("the task is larger than max_task_size, {}", format_size(limit)));
        }
        json::read_task(body, pipeline.block_field.as_deref()).map_err(|fault| fault.to_string())
    }

    async fn delete(&self, position: u64) -> Result<()> {
        self.ledger.records.with_retry(|| self.ingress.delete(position)).await
    }
}
