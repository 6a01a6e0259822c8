//! Two reasons not to go for the first task at once: lost races, and a host that fails everything.

use std::collections::BTreeSet;
use std::time::Duration;

use proofmill_pipeline::task::Id;
use tokio::time::Instant;

const LOSSES_ALLOWED: u32 = 3;
const WIDEST_SPREAD: usize = 64;

/// This many different tasks failing in a row points at the host.
const SUSPICIOUS: usize = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// With nobody else to do the work, a long pause would only delay the good tasks behind bad ones.
const LONGEST_PAUSE_ALONE: Duration = Duration::from_secs(2);

/// Lets an agent that is far from the server win some claims, by looking further down the line.
#[derive(Default)]
pub(super) struct ClaimSpread {
    losses: u32,
}

impl ClaimSpread {
    /// How many tasks at the head of the line to pass over.
    pub(super) fn skip(&self, waiting: usize) -> usize {
        let width = 1 << self.losses.saturating_sub(LOSSES_ALLOWED);
        fastrand::usize(..width.min(waiting).max(1))
    }

    pub(super) fn lost(&mut self) {
        self.losses = (self.losses + 1).min(LOSSES_ALLOWED + WIDEST_SPREAD.ilog2());
    }

    pub(super) fn won(&mut self) {
        self.losses = self.losses.saturating_sub(2);
    }
}

/// Slows a stage on a host where every task fails, so that it cannot use up the queue's attempts.
#[derive(Default)]
pub(super) struct CircuitBreaker {
    failed: BTreeSet<Id>,
    pause: Option<(Duration, Instant)>,
}

impl CircuitBreaker {
    /// Gives the pause, if this failure calls for one.
    pub(super) fn failed(&mut self, task: Id, alone: bool, now: Instant) -> Option<Duration> {
        if self.failed.len() < SUSPICIOUS {
            self.failed.insert(task);
        }
        if self.failed.len() < SUSPICIOUS {
            return None;
        }
        let longest = if alone { LONGEST_PAUSE_ALONE } else { LONGEST_PAUSE };
        let pause = self.pause.map_or(FIRST_PAUSE, |(pause, _)| pause * 2).min(longest);
        self.pause = Some((pause, now + pause));
        Some(pause)
    }

    /// When the one task that a slowed stage may run can start.
    pub(super) fn until(&self) -> Option<Instant> {
        self.pause.map(|(_, until)| until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_input_does_not_slow_a_host_but_five_do() {
        let (mut breaker, now) = (CircuitBreaker::default(), Instant::now());
        let mut fail = |task| {
            breaker.failed(Id::named("task").nth(task), false, now).map(|pause| pause.as_millis())
        };
        assert_eq!([0; 9].map(&mut fail), [None; 9]);
        assert_eq!([1, 2, 3, 4, 5].map(&mut fail), [None, None, None, Some(250), Some(500)]);
    }

    #[test]
    fn the_spread_opens_only_after_repeated_losses() {
        let mut spread = ClaimSpread::default();
        let widest = [(); 6].map(|()| {
            spread.lost();
            (0..1000).map(|_| spread.skip(100)).max().unwrap()
        });
        assert_eq!(widest, [0, 0, 0, 1, 3, 7]);
    }
}
