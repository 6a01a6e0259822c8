//! The block source: it follows an Ethereum JSON-RPC endpoint, and feeds a queue.
//!
//! Each block is one compare-and-set on the source's record, which moves its position and holds
//! the task. A reorg becomes a cancel, and the position steps back on seeing one, whoever made it.

mod endpoint;
mod position;
mod reply;
mod rpc;

use std::convert::Infallible;
use std::time::Duration;

use proofmill_ledger::{Ending, Freshness, Inlet, Key, Kind, Ledger, Versioned};
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::Fork;
use tokio::time::{Instant, sleep};

pub use self::endpoint::Endpoint;
use self::position::{Parting, Position};
use self::reply::Block;
pub use self::rpc::BlockId;
use self::rpc::Rpc;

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

/// Why a source stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The endpoint or the settings will never do.
    #[error("{0}")]
    Unusable(String),
    /// The source cannot tell where the chain forked.
    #[error(
        "the chain has changed at or before block {0}, the oldest whose hash is kept: \
         find the first changed block, run `proofmill cancel --from-block N`, and start again"
    )]
    TooDeep(u64),
    /// The ledger failed.
    #[error(transparent)]
    Ledger(#[from] proofmill_ledger::Error),
}

type Result<T> = std::result::Result<T, Error>;

impl Source {
    /// Follows the chain for ever. It may be dropped at any point.
    pub async fn run(self, ledger: Ledger) -> Result<Infallible> {
        let (mut rpc, key) =
            (Rpc::new(self.endpoint.clone()), Key::named(Kind::Source, &self.queue));
        ledger.quarantine().expect::<Position>(Kind::Source);
        let position = self.begin(&ledger, &key, &mut rpc).await?;
        let inlet = ledger.inlet(&self.queue, position.first).await?;
        let (queue, next) = (&self.queue, position.next);
        tracing::info!("source follows {} into `{queue}` from block {next}", self.endpoint);
        let mut follower = Follower { source: self, ledger, key, rpc, inlet, head: None };
        loop {
            let due = follower.source.pace.map(tokio::time::sleep);
            follower.step().await?;
            futures_util::future::OptionFuture::from(due).await;
        }
    }

    async fn begin(&self, ledger: &Ledger, key: &Key, rpc: &mut Rpc) -> Result<Position> {
        let (chain, queue) = (rpc.chain_id().await?, &self.queue);
        loop {
            if let Some(Versioned { record: position, revision }) =
                ledger.get::<Position>(key).await?
            {
                if position.chain == chain {
                    // Written by this release, it no longer holds back the fleet's format.
                    ledger.update(key, &position, revision).await?;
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
                let fork = ledger.current_forks().await?.latest();
                if ledger.create(key, &Position::new(chain, first, fork)).await?.is_some() {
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
    inlet: Inlet,
    /// The chain was this long at the last look, so a source that is catching up need not ask.
    head: Option<u64>,
}

impl Follower {
    /// Submits a block, cancels some, or waits a while.
    async fn step(&mut self) -> Result<()> {
        let lost = || Error::Unusable("the source's position is gone from the ledger".to_owned());
        let mut stored = self.ledger.get::<Position>(&self.key).await?.ok_or_else(lost)?;
        if stored.record.pending.is_some() {
            return self.complete(stored, Freshness::Unknown).await;
        }
        if let Some(from) = stored.record.owed_cancel.take() {
            let fork = self.ledger.cancel(from).await?.fork;
            tracing::warn!("reorg: cancelled from block {from} on; fork {fork} follows");
            self.ledger.update(&self.key, &stored.record, stored.revision).await?;
            return Ok(());
        }
        let has_room = self.inlet.room(stored.record.next, self.source.poll).await?;
        let forks = self.ledger.current_forks().await?;
        stored.record.heed(&forks);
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
            stored.record.owed_cancel = Some(from);
            self.ledger.update(&self.key, &stored.record, stored.revision).await?;
        } else if has_room {
            sleep(self.source.poll).await;
        }
        Ok(())
    }

    /// Walks back from `suspect` to where the node's chain and the submitted one part, if they do.
    async fn first_changed(&mut self, position: &Position, suspect: u64) -> Result<Option<u64>> {
        let mut parting = position.parting_from(suspect);
        loop {
            parting = match parting {
                Parting::Ask(number) => match self.rpc.block(BlockId::Number(number), false).await?
                {
                    Some(block) => position.parting(&block, suspect),
                    None => Parting::Nowhere,
                },
                Parting::At(from) => return Ok(Some(from)),
                Parting::Nowhere => return Ok(None),
                Parting::Beyond(oldest) => return Err(Error::TooDeep(oldest)),
            };
        }
    }

    async fn submit(&self, stored: Versioned<Position>, block: Block, fork: Fork) -> Result<()> {
        let (Versioned { record: mut position, revision }, began) = (stored, Instant::now());
        let Block { number, hash, json, .. } = block;
        let id = self.key.id.nth(fork.into()).nth(number).with(&hash);
        let payload =
            if self.source.payload == Payload::Number { number.to_string() } else { json };
        let task = InputTask { line: 1, block: number, payload };
        position.pending = Some((id, self.inlet.seal(self.key.id, id, task, fork).await?));
        position.advance(hash, self.ledger.delivery().reorg_depth.min(MOST_HASHES));
        // If the write was lost or beaten, the next step reads what stands.
        if let Some(revision) = self.ledger.update(&self.key, &position, revision).await? {
            self.complete(Versioned { record: position, revision }, Freshness::Since(began))
                .await?;
            tracing::info!(block = number, "submitted");
        }
        Ok(())
    }

    /// Gives the pending block to the queue's readers.
    async fn complete(&self, mut stored: Versioned<Position>, freshness: Freshness) -> Result<()> {
        let Some((id, sealed)) = stored.record.pending.take() else { return Ok(()) };
        let handoff = self.ledger.carry_out(&sealed, freshness).await?;
        self.ledger.mark_done(id, Ending::Done).await?;
        self.ledger.update(&self.key, &stored.record, stored.revision).await?;
        Ok(self.ledger.release_handoff(&sealed, handoff.as_ref()).await?)
    }
}
