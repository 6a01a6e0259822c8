//! The tasks that this host has taken on.

use std::collections::BTreeMap;

use proofmill_pipeline::task::Id;
use proofmill_scheduler::SlotId;
use proofmill_scheduler::protocol::{JobReport, JobState, Worker};
use proofmill_store::Revision;

#[derive(Default)]
pub(super) struct Job {
    pub stage: usize,
    pub lane: usize,
    pub assigned_at: Revision,
    /// `None` once it has only its result to store.
    pub slot: Option<SlotId>,
    pub workers: Vec<Worker>,
    pub trial: bool,
}

#[derive(Default)]
pub(super) struct Jobs {
    pub by_task: BTreeMap<Id, Job>,
    /// By stage, the task that gave up a slot last.
    last_storing: BTreeMap<usize, Id>,
}

impl Jobs {
    pub(super) fn report(&self) -> impl Iterator<Item = JobReport> {
        self.by_task.iter().map(|(&task, &Job { assigned_at, slot, .. })| {
            let state = if slot.is_some() { JobState::Running } else { JobState::Storing };
            JobReport { task, assigned_at, state }
        })
    }

    pub(super) fn is_busy(&self, worker: &Worker) -> bool {
        self.by_task.values().any(|job| job.slot.is_some() && job.workers.contains(worker))
    }

    /// Takes the slot from a task that is proved, unless the host proves faster than it uploads.
    pub(super) fn free_slot(&mut self, task: Id) -> Option<SlotId> {
        let storing = self.by_task.values().filter(|job| job.slot.is_none()).count();
        let keeps_up = 2 * storing < self.by_task.len();
        let job = self.by_task.get_mut(&task).filter(|_| keeps_up)?;
        self.last_storing.insert(job.stage, task);
        job.slot.take()
    }

    /// The task that the stage's next attempt must not overtake, so that a slot's results keep their order.
    pub(super) fn take_predecessor(&mut self, stage: usize) -> Option<Id> {
        let task = self.last_storing.remove(&stage)?;
        self.by_task.get(&task).is_some_and(|job| job.slot.is_none()).then_some(task)
    }

    pub(super) fn running_in(&self, slots: &[SlotId]) -> impl Iterator<Item = Id> {
        let is_there = |job: &Job| job.slot.is_some_and(|slot| slots.contains(&slot));
        self.by_task.iter().filter(move |(_, job)| is_there(job)).map(|(&task, _)| task)
    }
}
