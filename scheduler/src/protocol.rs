//! What agents and the scheduler tell each other.
//!
//! Any message may be lost or late. A report therefore holds the host's whole state, and an order
//! that no report confirms is given again, or to another host.

use std::time::Duration;

use proofmill_pipeline::task::{Holder, Id};
use proofmill_store::{Entry, Key, Revision};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::host_model::HostSpec;
use crate::slots::Allocation;

/// An agent reports whenever it has new room, and otherwise this often.
pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// It confirms an assignment within this time.
pub const CONFIRM_WITHIN: Duration = Duration::from_millis(300);
const SUSPICIOUS: usize = 5;

/// What a host has and does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Its agent.
    pub from: Holder,
    /// Rises with each report.
    pub serial: u64,
    /// The last orders that it has acted on.
    pub heard: Option<OrderId>,
    /// Rises with each change of its spec.
    pub spec_version: u64,
    /// Present if the scheduler may lack it.
    pub spec: Option<HostSpec>,
    /// Its slots.
    pub slots: Vec<Allocation>,
    /// The tasks that it has taken on, and those that have ended since the last report.
    pub jobs: Vec<JobReport>,
    /// The tasks that it would start next.
    pub next: Vec<Id>,
    /// Its workers whose last attempt failed.
    pub failing: Vec<FailingWorker>,
    /// The tasks on which it has had a fault of its own of late, such as too little disk.
    pub faulted: Vec<Id>,
}

/// A host's work on one task.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct JobReport {
    /// The task.
    pub task: Id,
    /// The revision at which it was assigned.
    pub assigned_at: Revision,
    /// How far it has come.
    pub state: JobState,
}

/// How far a job has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    /// It has a slot.
    Running,
    /// It has given up its slot, and has yet to store its result.
    Storing,
    /// It is over.
    Ended {
        /// The revision that the task's record is known to have reached. `None` if it is gone.
        revision: Option<Revision>,
        /// Whether what it wrote may have put a task in line that has the best claim to its slot.
        holds_slot: bool,
    },
}

/// A stage on one GPU of a host, or on the host itself if its tasks take none.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Worker {
    /// The stage.
    pub stage: String,
    /// The GPU's UUID.
    pub gpu: Option<String>,
}

impl Worker {
    /// Whether it is this one.
    pub fn is(&self, stage: &str, gpu: Option<&str>) -> bool {
        self.stage == stage && self.gpu.as_deref() == gpu
    }
}

/// A worker, and what it has failed since its last proof.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FailingWorker {
    /// The worker.
    pub worker: Worker,
    /// The first and the latest of those tasks.
    pub tasks: Vec<Id>,
    /// Its last failure, in words.
    pub failure: String,
    /// Whether it takes no task for now.
    pub paused: bool,
}

impl FailingWorker {
    /// Whether it has failed too many different tasks for that to be their fault.
    pub fn is_suspect(&self) -> bool {
        self.tasks.len() >= SUSPICIOUS
    }
}

/// Names one message of orders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OrderId {
    /// New whenever a scheduler starts afresh.
    pub term: Id,
    /// Rises with each message of that term.
    pub serial: u64,
}

/// What the scheduler wants of a host. The agent may refuse any of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Orders {
    /// Names this message.
    pub id: OrderId,
    /// The tasks to claim and run now, in this order.
    pub start: Vec<Assignment>,
    /// The tasks to start as soon as a prover ends, in place of any that were named before.
    pub next: Option<Vec<Assignment>>,
    /// The tasks whose records disagree with what the host is doing.
    pub check: Vec<Id>,
    /// The tasks whose records name the host, although it reports no job for them.
    pub release: Vec<Key>,
    /// The trials to give back, as the chain needs their tasks.
    pub hand_back: Vec<Id>,
    /// The workers that an operator has taken out of quarantine.
    pub forgive: Vec<Worker>,
    /// Whether the scheduler lacks the host's spec.
    pub wants_spec: bool,
}

/// One task for one host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    /// The task.
    pub key: Key,
    /// The revision of its record.
    pub revision: Revision,
    /// The stored form of that record, if it is at hand.
    pub record: Option<Box<RawValue>>,
    /// Where to run it. `None` leaves the choice of GPUs to the agent.
    pub devices: Option<Vec<usize>>,
    /// The most runs that the task may have, this one included.
    pub copies: u32,
    /// Whether it tests a worker that keeps failing. A failure then costs the task nothing.
    pub trial: bool,
    /// Whether to fetch its input ahead.
    pub prefetch: bool,
}

impl Assignment {
    /// The task's record, if it came with the assignment.
    pub fn entry(&self) -> Option<Entry> {
        let value = self.record.as_ref()?.get().to_owned().into();
        Some(Entry { key: self.key.clone(), revision: self.revision, value })
    }
}
