//! The work under way, until the view has caught up with it.

use std::collections::BTreeMap;

use proofmill_pipeline::task::{Failure, Id};
use proofmill_store::Revision;
use tokio::time::Instant;

use super::action::{Action, Signal};
use super::lanes::Lanes;
use crate::slots::{SlotId, SlotState};

pub(super) struct Job {
    pub stage: usize,
    /// The revision of the task that called for it.
    pub planned_at: Revision,
    pub work: Work,
    pub slot: Option<SlotId>,
    /// Whether it may be about to make a task claimable. Claims wait for it, to keep their order.
    pub blocks_claims: bool,
    /// Set once it has ended.
    pub settling: Option<Settling>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    Recovery,
    Attempt,
    /// An attempt that has given up its slot, and has yet to store its result.
    Storing,
}

/// A job waits for its own writes to come back through the watch.
pub(super) struct Settling {
    pub revision: Option<Revision>,
    pub deadline: Instant,
    pub slot_state: Option<SlotState>,
}

#[derive(Default)]
pub(super) struct Jobs {
    pub by_task: BTreeMap<Id, Job>,
    /// By stage, the task that gave up a slot last.
    last_storing: BTreeMap<usize, Id>,
}

impl Jobs {
    pub(super) fn start(
        &mut self,
        id: Id,
        stage: usize,
        planned_at: Revision,
        slot: Option<SlotId>,
    ) -> &mut Job {
        let work = if slot.is_some() { Work::Attempt } else { Work::Recovery };
        let job = Job { stage, planned_at, work, slot, blocks_claims: false, settling: None };
        self.by_task.entry(id).insert_entry(job).into_mut()
    }

    pub(super) fn count(&self, picks: impl Fn(&Job) -> bool) -> usize {
        self.by_task.values().filter(|job| picks(job)).count()
    }

    /// Gives up the slot of a task that is proved, unless a successor could have the better claim to it.
    pub(super) fn free_slot(&mut self, task: Id, lanes: &Lanes) -> Option<SlotId> {
        // Results must not pile up on a host that proves faster than it uploads.
        let keeps_up =
            self.count(|job| job.work == Work::Storing) < self.count(|job| job.slot.is_some());
        let job =
            self.by_task.get_mut(&task).filter(|job| keeps_up && !lanes.goes_on_here(job.stage))?;
        let slot = job.slot.take()?;
        job.work = Work::Storing;
        self.last_storing.insert(job.stage, task);
        Some(slot)
    }

    /// The task that the stage's next attempt must not overtake, so that a slot's results keep their order.
    pub(super) fn take_predecessor(&mut self, stage: usize) -> Option<Id> {
        let task = self.last_storing.remove(&stage)?;
        self.by_task.get(&task).is_some_and(|job| job.work == Work::Storing).then_some(task)
    }

    /// Fails the attempts that run in `slots`.
    pub(super) fn fail_in(&self, slots: &[SlotId], failure: &Failure) -> Vec<Action> {
        let hit = |job: &Job| job.slot.is_some_and(|slot| slots.contains(&slot));
        let fail = |&task| Action::Signal { task, signal: Signal::Fail(failure.clone()) };
        self.by_task.iter().filter(|(_, job)| hit(job)).map(|(task, _)| fail(task)).collect()
    }
}
