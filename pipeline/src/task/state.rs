//! Which state may follow which.
//!
//! Each step says whether it changed the task, and taking it twice changes nothing more. A caller
//! whose write timed out can therefore read the task and take the same step again.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Attachment, Blob, Failure, Id, Message, Payload, ResourceUsage, StoredCommit, Timestamp, Tip,
    retry,
};
use crate::file::Delivery;

/// The failed attempts that a task keeps in its history, and the latest that keep their output.
const HISTORY: usize = 256;
const HISTORY_WITH_OUTPUT: usize = 20;
/// An input that breaks GPUs must not go on to break them all.
const FREE_GPU_FAULTS: u32 = 5;
/// With their pauses, a quarter of an hour. By then it is the input that no host has room for.
const FREE_HOST_FAULTS: u32 = 20;

/// A message on its way through one stage or collector.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    /// The input.
    pub message: Message,
    /// How far it has come.
    pub state: State,
    /// The payload fields that its collector reads, each in the one spelling of [`label`](crate::json::label).
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub fields: BTreeMap<String, String>,
    /// The revision at which it was created, once it has moved on from that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<u64>,
    /// When it last became ready.
    #[serde(default)]
    pub queued: Timestamp,
    /// How many attempts have failed.
    #[serde(default)]
    pub failed: u32,
    /// How many runs have been handed back because their GPU or their host went bad.
    #[serde(default)]
    pub gpu_faults: u32,
    /// The latest failed attempts, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<FailedAttempt>,
    /// The results so far, at a stage that wants several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub accepted: Vec<Accepted>,
}

/// How far a task has come. A task that is done or cancelled has no record.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Waiting for a slot, or for the rest of its group.
    Ready {
        /// The pause after its last failure. Each agent counts it from when it learns of it.
        backoff: Duration,
    },
    /// Claimed by one agent, or by several at a stage that runs copies.
    Running(Vec<Holder>),
    /// Decided. What remains is to create its successors.
    Finished {
        /// Whose result it is.
        by: Holder,
        /// The successors.
        handoff: StoredCommit,
    },
    /// A collector input that went into this output, and is needed again if a reorg cancels that.
    Kept(Tip),
    /// Given up for this reason, until an operator retries or drops it.
    Dead(String),
}

impl State {
    /// Ready, with no pause.
    pub const READY: Self = Self::Ready { backoff: Duration::ZERO };
}

/// One run of a named process. Leases belong to it, and end with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// The agent's name.
    pub host: String,
    /// New at every start.
    pub incarnation: Id,
}

/// An attempt that used up one of a task's chances.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FailedAttempt {
    /// The agent's name.
    pub host: String,
    /// The UUIDs of the GPUs it had.
    pub gpus: Vec<String>,
    /// What went wrong.
    pub failure: Failure,
    /// What it used and said.
    pub account: ResourceUsage,
}

/// One host's result, at a stage that wants several.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Accepted {
    /// The agent's name.
    pub host: String,
    /// Its output.
    pub payload: Payload,
    /// The files that it attached.
    pub attachments: Vec<Attachment>,
}

/// The order in which tasks are claimed: the lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority {
    /// The oldest block goes first,
    pub block: u64,
    /// then the task that has failed most,
    pub failed: Reverse<u32>,
    /// then the one that was created first.
    pub since: u64,
}

impl Task {
    /// A task that nobody has tried.
    pub fn new(message: Message) -> Self {
        let (fields, history, accepted) = Default::default();
        Self {
            message,
            state: State::READY,
            fields,
            since: None,
            queued: Timestamp::default(),
            failed: 0,
            gpu_faults: 0,
            history,
            accepted,
        }
    }

    /// Its place in line, given the revision at which it was read.
    pub fn priority(&self, revision: u64) -> Priority {
        let block = self.message.lineage.blocks.first;
        Priority { block, failed: Reverse(self.failed), since: self.since.unwrap_or(revision) }
    }

    /// The agents that are running it.
    pub fn holders(&self) -> &[Holder] {
        match &self.state {
            State::Running(holders) => holders,
            _ => &[],
        }
    }

    /// Whether it is ready or running.
    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Ready { .. } | State::Running(_))
    }

    /// Whether `host` may start one of at most `copies` runs. Each run is on a host of its own.
    pub fn has_room_for(&self, host: &str, copies: u32) -> bool {
        let running = self.holders().iter().map(|holder| &holder.host);
        let taken: Vec<_> = running.chain(self.accepted.iter().map(|done| &done.host)).collect();
        self.is_open() && taken.len() < copies as usize && taken.iter().all(|other| *other != host)
    }

    /// Starts a run, if there is room for it.
    pub fn claim(&mut self, holder: &Holder, copies: u32) -> bool {
        let room = self.has_room_for(&holder.host, copies);
        if room {
            self.state = State::Running([self.holders(), std::slice::from_ref(holder)].concat());
        }
        room
    }

    /// Ends `holder`'s run with no attempt used.
    pub fn hand_back(&mut self, holder: &Holder) -> bool {
        let State::Running(holders) = &mut self.state else { return false };
        let Some(index) = holders.iter().position(|other| other == holder) else { return false };
        holders.remove(index);
        if holders.is_empty() {
            self.state = State::READY;
        }
        true
    }

    /// As [`Self::record_failure`], but the task is dead once it has had `max_attempts`.
    pub fn fail(
        &mut self,
        holder: &Holder,
        attempt: &FailedAttempt,
        retry: bool,
        delivery: &Delivery,
    ) -> bool {
        let retry = retry && self.failed.saturating_add(1) < delivery.max_attempts;
        self.record_failure(holder, attempt, retry, delivery)
    }

    /// Ends `holder`'s run as a failure, and leaves it to the scheduler to count the attempts.
    /// While a copy runs elsewhere, the task stays running. A fault of the GPU uses no attempt.
    pub fn record_failure(
        &mut self,
        holder: &Holder,
        attempt: &FailedAttempt,
        retry: bool,
        delivery: &Delivery,
    ) -> bool {
        if !self.hand_back(holder) {
            return false;
        }
        if matches!(attempt.failure, Failure::GpuFault(_)) && self.gpu_faults < FREE_GPU_FAULTS {
            self.gpu_faults += 1;
            return true;
        }
        self.failed = self.failed.saturating_add(1);
        if self.history.len() >= HISTORY {
            self.history.remove(0);
        }
        self.history.push(attempt.clone());
        if let Some(old) = self.history.iter_mut().nth_back(HISTORY_WITH_OUTPUT) {
            old.account.output_tail = String::new();
        }
        if self.holders().is_empty() {
            let failed = self.failed.min(delivery.max_attempts).max(1);
            self.state = match retry {
                true => {
                    State::Ready { backoff: retry::backoff(&attempt.failure, failed, delivery) }
                }
                false => State::Dead(attempt.failure.to_string()),
            };
        }
        true
    }

    /// Ends `holder`'s run for a fault of its host, with no attempt used, unless the task has met
    /// too many. From the second on it pauses, so that it does not hold up all others.
    pub fn excuse(&mut self, holder: &Holder, delivery: &Delivery) -> bool {
        if self.gpu_faults >= FREE_HOST_FAULTS || !self.hand_back(holder) {
            return false;
        }
        if self.gpu_faults > 0 && self.holders().is_empty() {
            self.state = State::Ready { backoff: retry::doubled(self.gpu_faults, delivery) };
        }
        self.gpu_faults += 1;
        true
    }

    /// Makes a waiting task dead of its last failure.
    pub fn give_up(&mut self) -> bool {
        let last = self.history.last().filter(|_| matches!(self.state, State::Ready { .. }));
        last.map(|last| self.state = State::Dead(last.failure.to_string())).is_some()
    }

    /// Whether a result from `host` would count. It does even if the lease lapsed or the task died.
    pub fn wants_result_from(&self, host: &str) -> bool {
        !matches!(self.state, State::Finished { .. } | State::Kept(_))
            && self.accepted.iter().all(|done| done.host != host)
    }

    /// Gives a dead task all its attempts again.
    pub fn revive(&mut self) -> bool {
        let dead = matches!(self.state, State::Dead(_));
        if dead {
            (self.state, self.failed, self.gpu_faults) = (State::READY, 0, 0);
        }
        dead
    }

    /// The blobs of its input and of the results so far.
    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        let accepted = self.accepted.iter().flat_map(|done| {
            done.payload.blob().into_iter().chain(done.attachments.iter().map(|file| &file.blob))
        });
        self.message.blobs().chain(accepted)
    }
}

#[cfg(test)]
mod tests;
