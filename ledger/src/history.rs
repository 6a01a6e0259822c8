//! What has happened to blocks and tasks, kept for operators after their records are gone.
//!
//! Nothing is ever decided from it, so it may lose entries: work never waits for it.

use proofmill_pipeline::task::{Blocks, Failure, Id, Step, StepOutcome, Task, Timestamp};
use proofmill_store::{Records, Result, decode, encode};
use serde::{Deserialize, Serialize};

/// An attempt as its agent last saw it, with what the prover had printed by then.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogSnapshot {
    /// Its task.
    pub task: Id,
    /// The agent's name.
    pub host: String,
    /// 1 for the first.
    pub attempt: u32,
    /// When it began.
    pub since: Timestamp,
    /// The end of the prover's output so far. Escape it before showing it.
    pub output_tail: String,
}

impl LogSnapshot {
    /// Whether `step` is the end of this attempt.
    pub fn is_of(&self, step: &Step) -> bool {
        // The loss of a host is told by another, with another clock.
        let is_lost = step.outcome == StepOutcome::Failed(Failure::HostLost);
        (self.task, &self.host, self.attempt) == (step.task, &step.host, step.attempt)
            && (is_lost || (step.started.0..=step.ended.0).contains(&self.since.0))
    }

    /// Whether its task, which stands as `task`, is still in this attempt.
    pub fn is_of_running(&self, task: &Task) -> bool {
        self.attempt == task.failed + 1 && task.holders().iter().any(|by| by.host == self.host)
    }
}

/// Whose history to read.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    /// Every task that covers this block.
    Block(u64),
    /// One task.
    Task(Id),
}

/// What is still known of a block or a task, oldest first.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// The steps that have ended.
    pub steps: Vec<Step>,
    /// The attempts that printed something or took a while, ended or not.
    pub glimpses: Vec<LogSnapshot>,
}

impl History {
    /// The attempts that have not told of their end.
    pub fn unended(&self) -> impl Iterator<Item = &LogSnapshot> {
        self.glimpses.iter().filter(|snapshot| !self.steps.iter().any(|step| snapshot.is_of(step)))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum HistoryEntry<S = Step> {
    Step(S),
    #[serde(rename = "glimpse")]
    Log(LogSnapshot),
}

/// Writes and reads the history.
#[derive(Clone)]
pub struct HistoryLog(pub(crate) Records);

impl HistoryLog {
    /// Whether the store keeps a history.
    pub fn is_kept(&self) -> bool {
        self.0.store().history().is_some()
    }

    /// Adds a step to the history, without waiting.
    pub fn add_step(&self, step: &Step) {
        let name = Id::named("step").with(&step.host).nth(step.ended.0);
        self.write(step.blocks, step.task, name, &HistoryEntry::Step(step));
    }

    /// Replaces the last snapshot of an attempt, without waiting.
    pub fn add_log(&self, blocks: Blocks, snapshot: LogSnapshot) {
        let name = Id::named("glimpse").with(&snapshot.host).nth(snapshot.since.0);
        self.write(blocks, snapshot.task, name, &HistoryEntry::Log(snapshot));
    }

    fn write(&self, blocks: Blocks, task: Id, name: Id, entry: &HistoryEntry<&Step>) {
        if let Some(history) = self.0.store().history() {
            history.write(format!("{}.{task}.{name}", bucket_of(blocks)), encode(entry));
        }
    }

    /// The tasks whose ids start with `prefix`. A subject filter cannot match part of an id, so this
    /// reads the whole history.
    pub async fn tasks_with_prefix(&self, prefix: &str) -> Result<Vec<Id>> {
        let Some(history) = self.0.store().history() else { return Ok(Vec::new()) };
        let everything = ["*.*.*".to_owned()];
        let task_of = |subject: &str, _| {
            subject.rsplit('.').nth(1).filter(|task| task.starts_with(prefix))?.parse().ok()
        };
        self.0.with_retry(|| history.read(&everything, task_of)).await
    }

    /// Reads the history of a block or a task.
    pub async fn read(&self, subject: Subject) -> Result<History> {
        let Some(stream) = self.0.store().history() else { return Ok(History::default()) };
        let patterns: Vec<_> = match subject {
            Subject::Block(block) => buckets_with(block).map(|bucket| bucket + ".*.*").collect(),
            Subject::Task(task) => vec![format!("*.{task}.*")],
        };
        let mut history = History::default();
        for bytes in self.0.with_retry(|| stream.read(&patterns, |_, entry| Some(entry))).await? {
            match decode::<HistoryEntry>("an entry of the history", &bytes)? {
                HistoryEntry::Step(step) => history.steps.push(step),
                HistoryEntry::Log(snapshot) => history.glimpses.push(snapshot),
            }
        }
        if let Subject::Block(block) = subject {
            history.steps.retain(|step| step.blocks.contains(Blocks::one(block)));
        }
        Ok(history)
    }
}

/// An entry is filed under the leading bits that its blocks share. However long its range, it is
/// then written once, and each of its blocks finds it in one of 65 buckets.
fn bucket_of(blocks: Blocks) -> String {
    bucket(blocks.first, u64::BITS - (blocks.first ^ blocks.last).leading_zeros())
}

fn buckets_with(block: u64) -> impl Iterator<Item = String> {
    (0..=u64::BITS).map(move |open_bits| bucket(block, open_bits))
}

fn bucket(block: u64, open_bits: u32) -> String {
    format!("{}-{open_bits}", block.unbounded_shr(open_bits))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_of_a_range_looks_in_its_bucket() {
        for (first, last) in [(0, 0), (7, 7), (7, 8), (5, 1000), (0, u64::MAX)] {
            let bucket = bucket_of(Blocks { first, last });
            for block in [first, first.midpoint(last), last] {
                assert!(buckets_with(block).any(|other| other == bucket), "{block} in {bucket}");
            }
        }
        assert!(buckets_with(6).all(|other| other != bucket_of(Blocks::one(7))));
    }
}
