//! Following the chain, a block at a time.

use std::convert::Infallible;
use std::time::Duration;

use proofmill_ledger::{CommitAge, DoneReason, Ledger, NewTask, QueueWriter, Tasks, cancel};
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::Fork;
use proofmill_store::{Key, Record, Records, Versioned};
use tokio::time::{Instant, sleep};

use crate::endpoint::Endpoint;
use crate::error::{Error, Result};
use crate::position::{ForkSearch, Position};
use crate::reply::Block;
use crate::rpc::{BlockId, Rpc};

/// The most hashes that fit a record with ease.
const MOST_HASHES: u64 = 4096;

/// What to follow, and where its blocks go.
pub struct Source {
    /// The node.
    pub endpoint: Endpoint,
    /// The queue. It also names the position in the ledger.
    pub queue: String,
    /// The first block, unless the ledger holds a position.
    pub from: Option<BlockId>,
    /// The newest block to submit.
    pub follow: BlockId,
    /// What a task is.
    pub payload: Payload,
    /// The pause when there is no new block.
    pub poll: Duration,
    /// The least time between two blocks.
    pub pace: Option<Duration>,
}

/// What a task is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// The block with its transactions.
    Block,
    /// The block, with only the hashes of its transactions.
    Header,
    /// Its number.
    Number,
}

impl Source {
    /// Follows the chain for ever. It may be dropped at any point.
    pub async fn run(self, ledger: Ledger) -> Result<Infallible> {
        let (mut rpc, key) = (Rpc::new(self.endpoint.clone()), Position::named(&self.queue));
        ledger.records.quarantine().register::<Position>();
        let position = self.begin(&ledger, &key, &mut rpc).await?;
        let mut writer = QueueWriter::new(&ledger)?;
        writer.note_range(position.first, None).await?;
        // Not only today's readers: others may join while it runs.
        writer.watch(Tasks::unfinished());
        let (queue, next) = (&self.queue, position.next);
        tracing::info!("source follows {} into `{queue}` from block {next}", self.endpoint);
        let mut follower = Follower { source: self, ledger, key, rpc, writer, head: None };
        loop {
            let due = follower.source.pace.map(tokio::time::sleep);
            follower.step().await?;
            futures_util::future::OptionFuture::from(due).await;
        }
    }

    async fn begin(&self, ledger: &Ledger, key: &Key, rpc: &mut Rpc) -> Result<Position> {
        let (chain, queue) = (rpc.chain_id().await?, &self.queue);
        loop {
            let stored = ledger.records.get::<Position>(key).await?;
            if let Some(Versioned { record: position, revision }) = stored {
                if position.chain == chain {
                    // Written by this release, it no longer holds back the fleet's format.
                    ledger.records.update(key, &position, revision).await?;
                    return Ok(position);
                }
                return Err(Error::Unusable(format!(
                    "{} serves chain {chain}, but `{queue}` has been fed from chain {}",
                    self.endpoint, position.chain
                )));
            }
            let first = match self.from {
                Some(BlockId::Number(first)) => Some(first),
                Some(tag) => rpc.block(tag, false).await?.map(|block| block.number),
                None => {
                    let fix = "say where to start with --from";
                    return Err(Error::Unusable(format!("no source has fed `{queue}` yet: {fix}")));
                }
            };
            if let Some(first) = first {
                let fork = ledger.routing.latest_forks().await?.latest();
                if ledger.records.create(key, &Position::new(chain, first, fork)).await?.is_some() {
                    continue;
                }
            }
            sleep(self.poll).await;
        }
    }
}

struct Follower {
    source: Source,
    ledger: Ledger,
    key: Key,
    rpc: Rpc,
    writer: QueueWriter,
    /// The chain was this long at the last look, so a source that is catching up need not ask.
    head: Option<u64>,
}

impl Follower {
    /// Submits a block, cancels some, or waits a while.
    async fn step(&mut self) -> Result<()> {
        let lost = || Error::Unusable("the source's position is gone from the ledger".to_owned());
        let mut stored = self.ledger.records.get::<Position>(&self.key).await?.ok_or_else(lost)?;
        if stored.record.pending.is_some() {
            return self.complete(stored, CommitAge::Unknown).await;
        }
        if let Some(from) = stored.record.pending_cancel.take() {
            let fork = cancel(&self.ledger.tasks, &self.ledger.results, from).await?.fork;
            tracing::warn!("reorg: cancelled from block {from} on; fork {fork} follows");
            self.ledger.records.update(&self.key, &stored.record, stored.revision).await?;
            return Ok(());
        }
        let Source { queue, poll, .. } = &self.source;
        let has_room = self.writer.wait_for_room(queue, stored.record.next, *poll).await?;
        let forks = self.ledger.routing.latest_forks().await?;
        stored.record.apply_cancels(&forks);
        let (position, next) = (&stored.record, stored.record.next);

        let suspect = if has_room && self.head.is_some_and(|head| next <= head) {
            let whole = self.source.payload == Payload::Block;
            match self.rpc.block(BlockId::Number(next), whole).await? {
                Some(block) if position.is_continued_by(&block) => {
                    return self.submit(stored, block, forks.of(next)).await;
                }
                Some(_) => next.checked_sub(1),
                None => None,
            }
        } else if let Some(head) = self.rpc.block(self.source.follow, false).await? {
            self.head = Some(head.number);
            if head.number < next {
                position.contradicts(&head).then_some(head.number)
            } else if has_room {
                return Ok(());
            } else {
                // A full queue may be full of blocks that the chain has dropped.
                next.checked_sub(1)
            }
        } else {
            None
        };

        self.head = None;
        if let Some(suspect) = suspect
            && let Some(from) = self.first_changed(position, suspect).await?
        {
            stored.record.pending_cancel = Some(from);
            self.ledger.records.update(&self.key, &stored.record, stored.revision).await?;
        } else if has_room {
            sleep(self.source.poll).await;
        }
        Ok(())
    }

    /// Walks back from `suspect` to where the node's chain and the submitted one part, if they do.
    async fn first_changed(&mut self, position: &Position, suspect: u64) -> Result<Option<u64>> {
        let mut search = position.search_from(suspect);
        loop {
            search = match search {
                ForkSearch::Ask(number) => {
                    let block = self.rpc.block(BlockId::Number(number), false).await?;
                    block.map_or(ForkSearch::Nowhere, |block| position.search(&block, suspect))
                }
                ForkSearch::At(from) => return Ok(Some(from)),
                ForkSearch::Nowhere => return Ok(None),
                ForkSearch::Beyond(oldest) => return Err(Error::TooDeep(oldest)),
            };
        }
    }

    async fn submit(
        &mut self,
        stored: Versioned<Position>,
        block: Block,
        fork: Fork,
    ) -> Result<()> {
        let Versioned { record: mut position, revision } = stored;
        let age = CommitAge::Since(Instant::now());
        let Block { number, hash, json, .. } = block;
        let id = self.key.id.nth(fork.into()).nth(number).with(&hash);
        let payload =
            if self.source.payload == Payload::Number { number.to_string() } else { json };
        let task = InputTask { line: 1, block: number, payload };
        let task = NewTask::with_id(id.nth(0), &self.source.queue, task, fork);
        let (owner, commit) = self.writer.commit_of(self.key.id, id, task).await?;
        position.pending = Some((id, self.ledger.commits.prepare(owner, commit).await?));
        position.advance(hash, self.ledger.routing.delivery().reorg_depth.min(MOST_HASHES));
        // If the write was lost or beaten, the next step reads what stands.
        if let Some(revision) = self.ledger.records.update(&self.key, &position, revision).await? {
            self.complete(Versioned { record: position, revision }, age).await?;
            tracing::info!(block = number, "submitted");
        }
        Ok(())
    }

    /// Gives the pending block to the queue's readers.
    async fn complete(&mut self, mut stored: Versioned<Position>, age: CommitAge) -> Result<()> {
        let Some((id, commit)) = stored.record.pending.take() else { return Ok(()) };
        let Ledger { records, tasks, commits, .. } = &self.ledger;
        let settle = async {
            tasks.mark_done(id, DoneReason::Done).await?;
            records.update(&self.key, &stored.record, stored.revision).await.map(drop)
        };
        Ok(commits.apply(&commit, age, |_| settle).await?)
    }
}

/// Forgets how far the source of `queue` has come. Says whether it had a position.
pub async fn forget(records: &Records, queue: &str) -> Result<bool> {
    let key = Position::named(queue);
    let was_known = records.entry(&key).await?.is_some();
    records.delete(&key).await?;
    Ok(was_known)
}
