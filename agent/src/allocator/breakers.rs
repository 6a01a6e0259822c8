//! What each of this host's workers has failed since its last proof, and slowing one that fails all.

use std::collections::BTreeMap;
use std::time::Duration;

use proofmill_pipeline::task::{Failure, Id};
use proofmill_scheduler::protocol::{FailingWorker, Worker};
use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// A longer one would delay the good tasks behind bad ones. A bad worker is quarantined instead.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Of the first tasks that a worker failed, and as many of the latest.
const REMEMBERED: usize = 8;
const LONGEST_FAILURE: usize = 300;

#[derive(Default)]
pub(super) struct Breakers(BTreeMap<Worker, Breaker>);

struct Breaker {
    failing: FailingWorker,
    pause: Option<(Duration, Instant)>,
}

impl Breakers {
    /// Says whether the worker had been failing.
    pub(super) fn reset(&mut self, worker: &Worker) -> bool {
        self.0.remove(worker).is_some()
    }

    /// Gives the pause, if this failure calls for one.
    pub(super) fn failed(
        &mut self,
        worker: Worker,
        (task, failure): (Id, &Failure),
        may_pause: bool,
        now: Instant,
    ) -> Option<Duration> {
        let Breaker { failing, pause } = self.0.entry(worker.clone()).or_insert_with(|| {
            let (tasks, failure, paused) = Default::default();
            Breaker { failing: FailingWorker { worker, tasks, failure, paused }, pause: None }
        });
        failing.failure = failure.to_string().chars().take(LONGEST_FAILURE).collect();
        if !failing.tasks.contains(&task) {
            failing.tasks.push(task);
        }
        if failing.tasks.len() > 2 * REMEMBERED {
            failing.tasks.remove(REMEMBERED);
        }
        let longer = pause.map_or(FIRST_PAUSE, |(pause, _)| LONGEST_PAUSE.min(pause * 2));
        *pause = (may_pause && failing.is_suspect()).then_some((longer, now + longer));
        pause.map(|(pause, _)| pause)
    }

    /// Once its pause is over, a slowed worker may run one task at a time.
    pub(super) fn is_paused(
        &self,
        worker: &Worker,
        is_busy: impl Fn(&Worker) -> bool,
        now: Instant,
    ) -> bool {
        let pause = self.0.get(worker).and_then(|breaker| breaker.pause);
        pause.is_some_and(|(_, until)| now < until || is_busy(worker))
    }

    pub(super) fn report(
        &self,
        is_busy: impl Fn(&Worker) -> bool,
        now: Instant,
    ) -> Vec<FailingWorker> {
        let report = |(worker, breaker): (_, &Breaker)| FailingWorker {
            paused: self.is_paused(worker, &is_busy, now),
            ..breaker.failing.clone()
        };
        self.0.iter().map(report).collect()
    }

    /// When the next pause ends.
    pub(super) fn next_end(&self, now: Instant) -> Option<Instant> {
        let ends = self.0.values().filter_map(|breaker| Some(breaker.pause?.1));
        ends.filter(|&until| until > now).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_input_does_not_slow_a_worker_but_five_do() {
        let (mut breakers, now) = (Breakers::default(), Instant::now());
        let mut fail = |task| {
            let (worker, task) =
                (Worker { stage: "s".into(), gpu: None }, Id::named("task").nth(task));
            breakers.failed(worker, (task, &Failure::Exit(1)), true, now).map(|it| it.as_millis())
        };
        assert_eq!([0; 9].map(&mut fail), [None; 9]);
        assert_eq!([1, 2, 3, 4, 5].map(&mut fail), [None, None, None, Some(250), Some(500)]);
    }
}
