//! Where the time went: the steps in the history, and those that have yet to end.

use std::collections::BTreeSet;

use proofmill_ledger::History;
use proofmill_pipeline::task::{Failure, Id, State, Step, StepOutcome, Task, Timestamp};
use proofmill_store::{Key, Kind};
use serde::Serialize;

use crate::plural::counted;

/// One attempt, or one group of a collector. Its phases follow each other, and are in seconds.
#[derive(Serialize)]
pub(super) struct Span {
    pub at: String,
    pub task: Id,
    pub attempt: Option<u32>,
    pub host: Option<String>,
    pub gpus: Vec<String>,
    pub outcome: String,
    /// Since the Unix epoch.
    pub began: f64,
    pub waiting: f64,
    pub gathering: f64,
    pub proving: f64,
    pub publishing: f64,
}

/// In the order in which they began.
pub(super) fn of(history: History, tasks: &[(Key, Task)], now: Timestamp) -> Vec<Span> {
    let ended = history.steps.iter().cloned().map(|mut step| {
        if step.outcome == StepOutcome::Failed(Failure::HostLost) {
            // Only the lost host knew when it began.
            let snapshot = history.glimpses.iter().rfind(|snapshot| snapshot.is_of(&step));
            step.started = snapshot.map_or(step.started, |snapshot| snapshot.since);
        }
        Span::ended(step)
    });
    let (mut spans, unended): (Vec<_>, Vec<_>) = (ended.collect(), history.unended().collect());

    let mut oldest_first: Vec<_> = tasks.iter().filter(|(_, task)| task.is_open()).collect();
    oldest_first.sort_by_key(|(_, task)| task.queued.0);
    let mut collectors = BTreeSet::new();
    for (key, task) in oldest_first {
        if key.kind == Kind::Task || collectors.insert(&key.reader) {
            let snapshot =
                unended.iter().rfind(|seen| seen.task == key.id && seen.is_of_running(task));
            spans.push(Span::open(key, task, snapshot.map_or(now, |snapshot| snapshot.since), now));
        }
    }
    spans.sort_by(|a, b| a.began.total_cmp(&b.began));
    spans
}

pub(crate) fn in_words(outcome: &StepOutcome) -> String {
    match outcome {
        StepOutcome::Proved => "proved".to_owned(),
        StepOutcome::Failed(failure) => format!("failed: {failure}"),
        StepOutcome::Stopped => "stopped".to_owned(),
        StepOutcome::Gathered(members) => format!("emitted {}", counted(*members, "input")),
    }
}

impl Span {
    pub(super) fn seconds(&self) -> f64 {
        self.waiting + self.gathering + self.proving + self.publishing
    }

    fn ended(step: Step) -> Self {
        let is_group = matches!(step.outcome, StepOutcome::Gathered(_));
        let outcome = in_words(&step.outcome);
        let times = [step.queued, step.started, step.ran, step.ended];
        Self {
            attempt: (!is_group).then_some(step.attempt),
            host: Some(step.host),
            gpus: step.gpus,
            ..Self::new(step.at, step.task, outcome, is_group, times)
        }
    }

    fn open(key: &Key, task: &Task, started: Timestamp, now: Timestamp) -> Self {
        let is_group = key.kind == Kind::Input;
        let outcome = match task.state {
            State::Running(_) => "still running",
            _ if is_group => "still gathering",
            _ => "still waiting",
        };
        let times = [task.queued, started, now, now];
        Self {
            attempt: (!is_group).then_some(task.failed + 1),
            host: task.holders().first().map(|holder| holder.host.clone()),
            ..Self::new(key.reader.clone(), key.id, outcome.to_owned(), is_group, times)
        }
    }

    fn new(at: String, task: Id, outcome: String, is_group: bool, times: [Timestamp; 4]) -> Self {
        let [before, during, after] = [0, 1, 2].map(|n| times[n + 1].since(times[n]).as_secs_f64());
        let [waiting, gathering, proving, publishing] = match is_group {
            true => [0.0, before, 0.0, during + after],
            false => [before, 0.0, during, after],
        };
        let began = times[0].since(Timestamp(0)).as_secs_f64();
        let (attempt, host, gpus) = Default::default();
        Self {
            at,
            task,
            attempt,
            host,
            gpus,
            outcome,
            began,
            waiting,
            gathering,
            proving,
            publishing,
        }
    }
}
