//! How far a source has come, and what a node's blocks say about that.

use std::collections::VecDeque;

use proofmill_pipeline::task::{Fork, Forks, Id, StoredCommit};
use proofmill_store::{Kind, Record};
use serde::{Deserialize, Serialize};

use crate::reply::Block;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Position {
    pub chain: u64,
    pub first: u64,
    pub next: u64,
    /// Of the blocks just before `next`.
    hashes: VecDeque<String>,
    /// The newest cancel that it has applied.
    fork: Fork,
    /// The last block, until all its readers have it.
    pub pending: Option<(Id, StoredCommit)>,
    /// The first block of a reorg, until a cancel for it has run to its end.
    #[serde(rename = "owed_cancel")]
    pub pending_cancel: Option<u64>,
}

impl Record for Position {
    const KIND: Kind = Kind::Source;
}

/// Where a node's chain parts from the one that was submitted.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ForkSearch {
    /// This block will tell more.
    Ask(u64),
    /// This is the first block that differs.
    At(u64),
    Nowhere,
    /// Before this block, and so before all that are remembered.
    Beyond(u64),
}

impl Position {
    pub(crate) fn new(chain: u64, first: u64, fork: Fork) -> Self {
        let (hashes, pending, pending_cancel) = Default::default();
        Self { chain, first, next: first, hashes, fork, pending, pending_cancel }
    }

    /// Steps back to the first of its blocks that has been cancelled since it last looked.
    pub(crate) fn apply_cancels(&mut self, forks: &Forks) {
        if let Some(from) = forks.cancelled_since(self.fork) {
            let next = from.clamp(self.first, self.next);
            self.hashes.truncate(next.saturating_sub(self.oldest()) as usize);
            (self.next, self.fork) = (next, forks.latest());
        }
    }

    /// Moves past a block. It remembers enough to undo `reorg_depth` of them.
    pub(crate) fn advance(&mut self, hash: String, reorg_depth: u64) {
        self.next += 1;
        self.hashes.push_back(hash);
        self.hashes.drain(..self.hashes.len().saturating_sub(reorg_depth as usize + 1));
    }

    pub(crate) fn is_continued_by(&self, block: &Block) -> bool {
        self.hashes.back().is_none_or(|last| *last == block.parent)
    }

    /// Whether another block was submitted under its number. A node that merely lags shows none such.
    pub(crate) fn contradicts(&self, block: &Block) -> bool {
        self.hash(block.number).is_some_and(|hash| hash != block.hash)
    }

    /// The start of a search, back from `suspect`.
    pub(crate) fn search_from(&self, suspect: u64) -> ForkSearch {
        self.hash(suspect).map_or(ForkSearch::Nowhere, |_| ForkSearch::Ask(suspect))
    }

    /// What the node's `block` tells a search that began at `suspect`.
    pub(crate) fn search(&self, block: &Block, suspect: u64) -> ForkSearch {
        match (self.contradicts(block), block.number) {
            (false, number) if number == suspect => ForkSearch::Nowhere,
            (false, number) => ForkSearch::At(number + 1),
            (true, number) if number == self.first => ForkSearch::At(number),
            (true, number) if number == self.oldest() => ForkSearch::Beyond(number),
            (true, number) => ForkSearch::Ask(number - 1),
        }
    }

    fn oldest(&self) -> u64 {
        self.next - self.hashes.len() as u64
    }

    fn hash(&self, block: u64) -> Option<&str> {
        self.hashes.get(block.checked_sub(self.oldest())? as usize).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Blocks 10 to 19, each with the hash `old`.
    fn position(reorg_depth: u64) -> Position {
        let mut position = Position::new(1, 10, 0);
        (10..20).for_each(|_| position.advance("old".to_owned(), reorg_depth));
        position
    }

    fn search(position: &Position, changed_from: u64) -> ForkSearch {
        let mut search = position.search_from(19);
        while let ForkSearch::Ask(number) = search {
            let hash = if number < changed_from { "old" } else { "new" }.to_owned();
            let block = Block { number, hash, parent: String::new(), json: String::new() };
            search = position.search(&block, 19);
        }
        search
    }

    #[test]
    fn a_search_reaches_back_by_the_reorg_depth_and_no_further() {
        assert_eq!(
            [20, 19, 17, 16].map(|from| search(&position(3), from)),
            [ForkSearch::Nowhere, ForkSearch::At(19), ForkSearch::At(17), ForkSearch::Beyond(16)]
        );
        assert_eq!(search(&position(64), 5), ForkSearch::At(10));
    }

    #[test]
    fn a_cancel_moves_it_back_once_and_never_before_its_first_block() {
        for (from, next, hashes) in [(25, 20, 4), (18, 18, 2), (12, 12, 0), (3, 10, 0)] {
            let (mut position, mut forks) = (position(3), Forks::default());
            forks.begin(1, from);
            position.apply_cancels(&forks);
            assert_eq!((position.next, position.hashes.len()), (next, hashes));
            position.advance("new".to_owned(), 3);
            position.apply_cancels(&forks);
            assert_eq!(position.next, next + 1);
        }
    }
}
