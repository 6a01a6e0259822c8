//! A finished step, from which metrics, spans and a block's history are all made.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{AttemptResult, Blocks, Failure, Id, Task, Timestamp, Trace};

/// One attempt at a task, or one output of a collector.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    /// The task's id, or the output's.
    pub task: Id,
    /// The stage or collector.
    pub at: String,
    /// The task's hardware class. Empty for a collector.
    pub class: String,
    /// The blocks it covers.
    pub blocks: Blocks,
    /// The agent or collector service.
    pub host: String,
    /// The UUIDs of the GPUs it had.
    pub gpus: Vec<String>,
    /// 1 for the first attempt, and for a collector.
    pub attempt: u32,
    /// Whether an earlier run failed, or lost its host or its GPU.
    pub redelivered: bool,
    /// When the task last became ready, or the first member came.
    pub queued: Timestamp,
    /// When it was picked up.
    pub started: Timestamp,
    /// When the prover ended, or the output was put together.
    pub ran: Timestamp,
    /// When its outcome was stored and sent on.
    pub ended: Timestamp,
    /// How much of the time before `ran` was the prover's, if that is known.
    pub proving: Option<Duration>,
    /// How it ended.
    pub outcome: StepOutcome,
    /// Its place in a trace.
    #[serde(skip)]
    pub span: Span,
}

/// How a [`Step`] ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepOutcome {
    /// With a result.
    Proved,
    /// Without one.
    Failed(Failure),
    /// It was cancelled, proved elsewhere, or handed back.
    Stopped,
    /// A collector made an output of this many members.
    Gathered(usize),
}

impl<T> From<&AttemptResult<T>> for StepOutcome {
    fn from(result: &AttemptResult<T>) -> Self {
        match result {
            AttemptResult::Proved(_) => Self::Proved,
            AttemptResult::Failed { failure, .. } => Self::Failed(failure.clone()),
            AttemptResult::Stopped => Self::Stopped,
        }
    }
}

/// A step's place in a trace.
#[derive(Clone, Debug, Default)]
pub struct Span {
    /// The span that made its input.
    pub parent: Option<Trace>,
    /// Its own, if this process exports traces.
    pub own: Option<Trace>,
    /// The spans that made a collector's members.
    pub links: Vec<Trace>,
}

impl Span {
    /// What the step's outputs carry.
    pub fn for_outputs(&self) -> Option<Trace> {
        self.own.or(self.parent)
    }

    /// What the step's prover is given.
    pub fn for_prover(&self) -> Option<Trace> {
        self.own.map(|own| own.part("prover")).or(self.parent)
    }
}

impl Step {
    /// A step of `task` that was picked up at `started`, and has come to nothing so far.
    pub fn of(id: Id, task: &Task, at: &str, host: &str, started: Timestamp) -> Self {
        Self {
            task: id,
            at: at.to_owned(),
            class: String::new(),
            blocks: task.message.lineage.blocks,
            host: host.to_owned(),
            gpus: Vec::new(),
            attempt: task.failed + 1,
            redelivered: task.failed > 0 || task.gpu_faults > 0,
            queued: task.queued,
            started,
            ran: started,
            ended: started,
            proving: None,
            outcome: StepOutcome::Stopped,
            span: Span::default(),
        }
    }
}
