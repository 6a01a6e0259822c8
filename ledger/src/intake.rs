//! Turning what plain NATS clients publish into tasks. A bad message is set aside, and stalls nothing.
//!
//! The server refuses a client once too many letters wait, whatever the block. If that is the block
//! which all of them wait for, nothing would ever move. So the intake overhears what is refused,
//! and makes room for the client's next try.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, future};
use proofmill_pipeline::file::format_size;
use proofmill_pipeline::json::{self, InputTask};
use proofmill_pipeline::task::{Fork, Forks, Id, Tip};

use crate::letter::Wishes;
use crate::store::{Letter, Mailbox};
use crate::submit::Arrival;
use crate::{Cancel, Content, Gauge, IN_FLIGHT, Ledger, Rejected, Result};

type Overheard = Pin<Box<dyn Stream<Item = (String, Bytes)> + Send + Sync>>;

pub(crate) struct Intake {
    ledger: Ledger,
    mailbox: Mailbox,
    /// By queue, the block and position of each sound letter that has yet to be admitted.
    waiting: BTreeMap<String, BTreeSet<(u64, u64)>>,
    /// The letters that were read last, which most often go in at once.
    at_hand: BTreeMap<u64, (InputTask, Wishes)>,
    cancels: Vec<Cancel>,
    /// What all of `cancels` come to.
    forks: Forks,
    extent_noted: bool,
    /// Present only while clients are being refused.
    overheard: Option<Overheard>,
    /// The queue and block of a task that was refused a moment ago.
    refused: Option<(String, u64)>,
}

impl Intake {
    pub(crate) fn new(ledger: Ledger, mailbox: Mailbox) -> Self {
        let (waiting, at_hand, cancels, forks, extent_noted, overheard, refused) =
            Default::default();
        Self { ledger, mailbox, waiting, at_hand, cancels, forks, extent_noted, overheard, refused }
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.waiting.values().any(|letters| !letters.is_empty())
    }

    pub(crate) async fn sort(&mut self, letters: Vec<Letter>) -> Result<()> {
        self.at_hand.clear();
        let opening: Vec<_> = letters.iter().map(|letter| self.open(letter)).collect();
        let tasks = future::try_join_all(opening).await?;
        for (letter, task) in letters.into_iter().zip(tasks) {
            if let Some((task, wishes)) = task {
                self.waiting.entry(letter.queue).or_default().insert((task.block, letter.position));
                self.at_hand.insert(letter.position, (task, wishes));
            }
        }
        Ok(())
    }

    /// Waits until the server refuses a sound task. It is safe to drop.
    pub(crate) async fn overhear(&mut self) {
        while let Some(overheard) = &mut self.overheard
            && let Some((queue, body)) = overheard.next().await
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

    /// Admits one batch of the letters for which there is room, oldest block first. Says whether there were any.
    pub(crate) async fn admit(&mut self, gauge: &mut Gauge) -> Result<bool> {
        let topology = self.ledger.topology()?;
        gauge.follow(&topology);
        if !self.waiting.keys().any(|queue| self.is_full(queue)) {
            (self.overheard, self.refused) = (None, None);
        } else if self.overheard.is_none() {
            self.overheard =
                Some(Box::pin(self.ledger.patiently(|| self.mailbox.overhear()).await?));
        }
        if !self.is_waiting() || !gauge.is_caught_up() {
            return Ok(false);
        }
        let over_budget = self.ledger.is_over_budget().await?;
        let (mut letters, mut arrivals, mut taken) = (Vec::new(), Vec::new(), 0);
        while taken < IN_FLIGHT
            && let Some((queue, position)) = self.next(gauge, over_budget)
        {
            if taken == 0 {
                // A watch could lag behind a cancel that came before this letter.
                let known = self.cancels.len();
                self.ledger.read_new_cancels(&mut self.cancels).await?;
                self.cancels[known..].iter().for_each(|new| self.forks.begin(new.fork, new.from));
            }
            taken += 1;
            let Some((task, wishes)) = self.fetch(position).await? else { continue };
            let fork = self.fork_of(task.block, position);
            if self.forks.cancelled(Tip { block: task.block, fork }) {
                self.mailbox_delete(position).await?;
                continue;
            }
            let mut arrival = Arrival::new(&queue, task, fork, wishes.again)
                .needing(wishes.class)
                .traced(wishes.trace);
            arrival.count_in(gauge, topology.readers(&queue));
            arrivals.push(arrival);
            letters.push((queue, position));
        }
        if !self.extent_noted
            && let Some(first) = arrivals.iter().map(Arrival::block).min()
        {
            self.ledger.note_extent(first, None).await?;
            self.extent_noted = true;
        }
        let new = self.ledger.admit(&arrivals, gauge).await?;
        let this = &*self;
        let clearing = letters.into_iter().zip(&arrivals).zip(new).map(
            |(((queue, position), arrival), new)| async move {
                if !new {
                    let (reason, block) =
                        ("it repeats an earlier task".to_owned(), Some(arrival.block()));
                    let rejected = Rejected { queue, block, reason, routine: true, body: None };
                    this.ledger.reject(arrival.id().with("duplicate"), rejected, None).await?;
                }
                this.mailbox_delete(position).await
            },
        );
        future::try_join_all(clearing.collect::<Vec<_>>()).await?;
        Ok(taken > 0)
    }

    fn is_full(&self, queue: &str) -> bool {
        let waiting = self.waiting.get(queue).map_or(0, BTreeSet::len);
        waiting as u64 >= self.ledger.delivery().max_depth
    }

    fn next(&mut self, gauge: &Gauge, over_budget: bool) -> Option<(String, u64)> {
        let needs_room = self.refused.take().filter(|(queue, block)| {
            self.is_full(queue) && gauge.admits(queue, *block, over_budget)
        });
        let heads = self
            .waiting
            .iter_mut()
            .filter_map(|(queue, letters)| Some((*letters.first()?, queue, letters)));
        let admitted = heads.filter(|((block, _), queue, _)| {
            gauge.admits(queue, *block, over_budget)
                || needs_room.as_ref().is_some_and(|(full, _)| full == *queue)
        });
        let ((_, position), queue, letters) = admitted.min_by_key(|(head, ..)| *head)?;
        letters.pop_first();
        Some((queue.clone(), position))
    }

    async fn fetch(&mut self, position: u64) -> Result<Option<(InputTask, Wishes)>> {
        if let Some(task) = self.at_hand.remove(&position) {
            return Ok(Some(task));
        }
        match self.ledger.patiently(|| self.mailbox.get(position)).await? {
            Some(letter) => self.open(&letter).await,
            None => Ok(None),
        }
    }

    /// The fork to which `block` belonged when the letter at `position` was published.
    fn fork_of(&self, block: u64, position: u64) -> Fork {
        let mut newest_first = self.cancels.iter().rev();
        let began =
            newest_first.find(|cancel| cancel.mailbox_end < position && cancel.from <= block);
        began.map_or(0, |cancel| cancel.fork)
    }

    /// Reads a letter, or sets it aside.
    async fn open(&self, letter: &Letter) -> Result<Option<(InputTask, Wishes)>> {
        let topology = self.ledger.topology()?;
        let queue = &letter.queue;
        let reason = if !topology.is_open() && topology.readers(queue).next().is_none() {
            "no stage or collector reads this queue".to_owned()
        } else if !topology.is_open() && topology.routes().any(|route| route.output == *queue) {
            "this is not an entry queue".to_owned()
        } else {
            let wishes = Wishes::read(letter, self.ledger.pipeline(), &topology);
            match self.read(&letter.body).and_then(|task| Ok((task, wishes?))) {
                Ok(sound) => return Ok(Some(sound)),
                Err(fault) => fault,
            }
        };
        let (id, queue) = (Id::named("rejected").nth(letter.position), json::printable(queue));
        tracing::warn!(%id, "set aside a message for the queue `{queue}`: {reason}");
        let rejected = Rejected { queue, block: None, reason, routine: false, body: None };
        self.ledger.reject(id, rejected, Some(Content::Memory(letter.body.clone()))).await?;
        self.mailbox_delete(letter.position).await?;
        Ok(None)
    }

    fn read(&self, body: &[u8]) -> Result<InputTask, String> {
        let pipeline = self.ledger.pipeline();
        let limit = self.ledger.delivery().max_task_size;
        if body.len() as u64 > limit {
            return Err(format!("the task is larger than max_task_size, {}", format_size(limit)));
        }
        json::read_task(body, pipeline.block_field.as_deref()).map_err(|fault| fault.to_string())
    }

    async fn mailbox_delete(&self, position: u64) -> Result<()> {
        self.ledger.patiently(|| self.mailbox.delete(position)).await
    }
}
