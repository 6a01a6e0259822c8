//! Telling the blocks of a cancelled fork from the new ones that reuse their numbers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The number of the cancel that began a fork. The first fork is 0.
pub type Fork = u32;

/// The highest block that some work reaches, on the fork to which it then belonged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tip {
    /// The block.
    pub block: u64,
    /// The fork.
    pub fork: Fork,
}

/// The cancels so far. A copy is cheap, and a lookup is a binary search.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Forks(
    /// Each fork with its first block. Both ascend, as a fork that a later one replaced whole is left out.
    Arc<Vec<(Fork, u64)>>,
);

impl Forks {
    /// Notes that `fork` replaced everything from block `from` on.
    pub fn begin(&mut self, fork: Fork, from: u64) {
        let later = self.after(fork);
        if self.0.get(later).is_none_or(|&(_, later_from)| later_from > from) {
            let replaced = self.0.partition_point(|&(other, first)| other < fork && first < from);
            Arc::make_mut(&mut self.0).splice(replaced..later, [(fork, from)]);
        }
    }

    /// The newest fork.
    pub fn latest(&self) -> Fork {
        self.0.last().map_or(0, |&(fork, _)| fork)
    }

    /// The fork to which `block` now belongs.
    pub fn of(&self, block: u64) -> Fork {
        let begun = self.0.partition_point(|&(_, from)| from <= block);
        self.0[..begun].last().map_or(0, |&(fork, _)| fork)
    }

    /// The lowest block that was cancelled after `fork` began.
    pub fn cancelled_since(&self, fork: Fork) -> Option<u64> {
        self.0.get(self.after(fork)).map(|&(_, from)| from)
    }

    /// Whether work that reaches `tip` has been cancelled.
    pub fn cancelled(&self, tip: Tip) -> bool {
        self.cancelled_since(tip.fork).is_some_and(|from| from <= tip.block)
    }

    /// The index of the first fork after `fork`.
    fn after(&self, fork: Fork) -> usize {
        self.0.partition_point(|&(other, _)| other <= fork)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deeper_cancel_overtakes_an_earlier_fork() {
        let mut forks = Forks::default();
        forks.begin(1, 10);
        assert_eq!([9, 10].map(|block| forks.of(block)), [0, 1]);
        assert_eq!(
            [(0, 9), (0, 10), (1, 10)].map(|(fork, block)| forks.cancelled(Tip { block, fork })),
            [false, true, false]
        );
        forks.begin(2, 8);
        assert_eq!([7, 9, 10].map(|block| forks.of(block)), [0, 2, 2]);
        assert!(forks.cancelled(Tip { block: 10, fork: 1 }));
    }

    #[test]
    fn lookups_agree_with_a_walk_over_all_cancels_in_whatever_order_they_came() {
        let orders = [[1, 2, 3, 4], [4, 3, 2, 1], [2, 4, 1, 3], [3, 1, 4, 2]];
        for (digits, order) in (0..256).flat_map(|digits| orders.map(|order| (digits, order))) {
            let from = |fork: Fork| (digits >> (2 * (fork - 1))) % 4 + 1;
            let mut forks = Forks::default();
            // The second round is a replay.
            order.repeat(2).into_iter().for_each(|fork| forks.begin(fork, from(fork)));
            assert_eq!(forks.latest(), 4);
            for block in 0..6 {
                let owner = (1..=4).rfind(|&fork| from(fork) <= block);
                assert_eq!(forks.of(block), owner.unwrap_or(0));
            }
            for fork in 0..=4 {
                assert_eq!(forks.cancelled_since(fork), (fork + 1..=4).map(from).min());
            }
        }
    }
}
