//! What a submitter asks for, and what it gets.

use std::time::Duration;

use proofmill_pipeline::task::Trace;
use tokio::time::Instant;

/// Where and how to submit.
#[derive(Clone, Debug, Default)]
pub struct Submission {
    /// The queue.
    pub queue: String,
    /// The class that these tasks need, in place of their stage's.
    pub hardware: Option<String>,
    /// Whether to do the work even if it has been submitted before.
    pub again: bool,
    /// The submitter's span.
    pub trace: Option<Trace>,
    /// The least time between two tasks.
    pub pace: Option<Duration>,
    /// Whether this is a pipeline's whole input, which goes in however deep the queue is.
    pub whole_input: bool,
}

/// What became of submitted tasks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Submitted {
    /// Those that are new work.
    pub new: usize,
    /// Those that had been submitted before.
    pub duplicates: usize,
    /// Those whose blocks were cancelled while they waited to go in.
    pub cancelled: usize,
}

/// Keeps tasks to a submission's pace.
pub(crate) struct Pacer {
    pace: Option<Duration>,
    due: Instant,
}

impl Pacer {
    pub(crate) fn new(pace: Option<Duration>) -> Self {
        Self { pace, due: Instant::now() }
    }

    pub(crate) async fn wait(&mut self) {
        if let Some(pace) = self.pace {
            tokio::time::sleep_until(self.due).await;
            // A little lateness is made up for. A long wait for room earns no burst.
            self.due = (self.due + pace).max(Instant::now() - Duration::from_millis(10));
        }
    }
}
