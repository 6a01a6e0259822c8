//! The agent's side of scheduling, with no I/O: it gives slots to the tasks that it is assigned, or
//! refuses them, and says what the scheduler should know.

mod action;
mod agenda;
mod breakers;
mod host;
mod jobs;
mod readiness;
mod reporting;
#[cfg(test)]
mod tests;

use std::collections::btree_map::Entry;
use std::sync::Arc;

use proofmill_hwprofiles::{Event as GpuEvent, Health};
use proofmill_ledger::membership::Offer;
use proofmill_pipeline::file::{Classes, Pipeline};
use proofmill_pipeline::task::{AttemptResult, Failure, Holder, Id};
use proofmill_scheduler::protocol::{
    Assignment, CONFIRM_WITHIN, JobReport, JobState, Orders, Report, Worker,
};
use proofmill_scheduler::{HostInfo, SlotId, SlotState};
use proofmill_store::NONE;
use tokio::time::Instant;

pub(crate) use self::action::{Action, JobEnd, RunEnd, Signal};
use self::agenda::Agenda;
use self::breakers::Breakers;
use self::host::{LocalHost, NeedsSetup};
use self::jobs::{Job, Jobs};
pub use self::readiness::Unready;
use self::reporting::Reporting;

/// The driver reports this for any process that is killed, so it is never the cause of anything.
const XID_CLEANUP: u64 = 45;

pub(crate) struct Allocator {
    host: LocalHost,
    jobs: Jobs,
    /// The tasks to start as soon as a prover ends.
    next: Vec<Assignment>,
    breakers: Breakers,
    backs_off: bool,
    reporting: Reporting,
    /// An offer that the fleet has yet to hear of.
    offer: Option<Offer>,
    agenda: Agenda,
}

impl Allocator {
    pub(crate) fn new(
        (pipeline, classes): (Arc<Pipeline>, Classes),
        (me, info): (Holder, HostInfo),
        needs_setup: NeedsSetup,
        backs_off: bool,
        now: Instant,
    ) -> Self {
        let (host, reporting) =
            (LocalHost::new(pipeline, classes, info, needs_setup), Reporting::new(me, now));
        let (jobs, next, breakers, offer, agenda) = Default::default();
        let mut allocator =
            Self { host, jobs, next, breakers, backs_off, reporting, offer, agenda };
        // A stage that is served only for tasks that name a class is set up when one comes.
        for lane in 0..allocator.host.model.lanes.len() {
            if allocator.host.model.lanes[lane].name == NONE {
                allocator.host.demand_setup(lane, now);
            }
        }
        allocator.reconsider(now);
        allocator
    }

    /// What this host can take, if that has changed.
    pub(crate) fn take_offer(&mut self) -> Option<Offer> {
        self.offer.take()
    }

    pub(crate) fn next(&self) -> &[Assignment] {
        &self.next
    }

    /// Everything that is due.
    pub(crate) fn actions(&mut self, now: Instant) -> Vec<Action> {
        let evicted = self.host.model.slots.evict_unwanted();
        self.agenda.vacate(evicted);
        if !self.host.model.slots.host.draining {
            for (stage, lane, failures) in self.host.readiness.due(now) {
                if let Some(grant) = self.host.place_preparation(lane, failures) {
                    let (slot, gpus) = (grant.slot, self.host.model.slots.gpus(grant.slot));
                    self.host.readiness.set_due(stage, None);
                    self.agenda.add_in(grant, Action::Prepare { stage, slot, gpus });
                }
            }
        }
        self.agenda.take_due()
    }

    /// The report, if one is due.
    pub(crate) fn report(&mut self, now: Instant) -> Option<Report> {
        let mut report =
            (self.reporting.due <= now).then(|| self.reporting.begin(&self.host.model, now))?;
        report.jobs.extend(self.jobs.report());
        report.next = self.next.iter().map(|assignment| assignment.key.id).collect();
        report.failing = self.breakers.report(|worker| self.jobs.is_busy(worker), now);
        self.breakers.next_end(now).inspect(|&end| self.reporting.by(end));
        Some(report)
    }

    /// When there may be more to do, even if nothing happens.
    pub(crate) fn next_timer(&self, now: Instant) -> Instant {
        self.host
            .readiness
            .next_due(now)
            .map_or(self.reporting.due, |it| it.min(self.reporting.due))
    }

    /// Whether no job and no prover is left.
    pub(crate) fn is_idle(&self) -> bool {
        self.jobs.by_task.is_empty() && !self.host.model.slots.has_provers()
    }

    pub(crate) fn set_draining(&mut self, draining: bool, now: Instant) {
        self.host.model.slots.host.draining = draining;
        self.reconsider(now);
        self.withdraw(|_| draining, now);
    }

    pub(crate) fn hand_back_all(&mut self) {
        self.agenda.signal(self.jobs.by_task.keys().copied(), &Signal::HandBack);
    }

    pub(crate) fn on_new_scheduler(&mut self, now: Instant) {
        self.next.clear();
        self.reporting.spec_changed(now);
    }

    pub(crate) fn on_orders(&mut self, orders: Orders, now: Instant) {
        let Orders { id, start, next, check, release, hand_back, forgive, wants_spec } = orders;
        if self
            .reporting
            .heard
            .is_some_and(|heard| heard.term == id.term && heard.serial >= id.serial)
        {
            return;
        }
        self.reporting.heard = Some(id);
        self.reporting.owes_spec |= wants_spec;
        forgive.iter().for_each(|worker| _ = self.breakers.reset(worker));
        if wants_spec || !forgive.is_empty() {
            self.reporting.by(now);
        }
        for assignment in start {
            let is_taken = self.start(&assignment, now);
            self.reporting.by(if is_taken { now + CONFIRM_WITHIN } else { now });
        }
        if let Some(next) = next {
            self.next = next;
        }
        self.next.retain(|assignment| !self.jobs.by_task.contains_key(&assignment.key.id));
        self.agenda.signal(hand_back, &Signal::HandBack);
        self.agenda.signal(check, &Signal::Check);
        for key in release {
            if let Entry::Vacant(place) = self.jobs.by_task.entry(key.id) {
                place.insert(Job::default());
                self.agenda.add([Action::Release(key)]);
            }
        }
    }

    pub(crate) fn on_health(&mut self, event: GpuEvent, now: Instant) {
        match event {
            GpuEvent::SetAside { uuid, reason } => {
                let slots = self.host.model.slots.on(&uuid);
                self.withdraw(|slot| slots.contains(&slot), now);
                let failure = Failure::GpuFault(reason.clone());
                self.agenda.signal(self.jobs.running_in(&slots), &Signal::Fail(failure));
                self.host.set_health(&uuid, Health::SetAside(reason));
            }
            GpuEvent::Paused { uuid, reason } => {
                self.host.set_health(&uuid, Health::Paused(reason))
            }
            GpuEvent::Recovered { uuid } => self.host.set_health(&uuid, Health::Well),
            GpuEvent::ApplicationXid { uuid, xid } => {
                // The driver names no process, so only a prover that has the GPU to itself is blamed.
                let slots = self.host.model.slots.on(&uuid);
                if slots.len() == 1 && xid != XID_CLEANUP {
                    self.agenda
                        .signal(self.jobs.running_in(&slots), &Signal::Fail(Failure::Xid(xid)));
                    let evicted = self.host.model.slots.evict(slots);
                    self.agenda.vacate(evicted);
                }
            }
            GpuEvent::Found { gpu } => self.host.add_gpu(gpu),
        }
        self.reconsider(now);
    }

    /// The task's prover has a result. Its slot may take the next task while that is being stored,
    /// unless a successor could have the better claim to it.
    pub(crate) fn on_proved(&mut self, task: Id, state: SlotState, now: Instant) {
        let Some(job) = self.jobs.by_task.get(&task) else { return };
        job.workers.iter().for_each(|worker| _ = self.breakers.reset(worker));
        if !self.host.model.lanes[job.lane].goes_on_here
            && let Some(slot) = self.jobs.free_slot(task)
        {
            self.release(slot, Some(state), now);
            if let Some(first) = self.next.first().cloned()
                && self.start(&first, now)
            {
                self.next.remove(0);
            }
        }
    }

    pub(crate) fn on_ended(&mut self, JobEnd { task, revision, run }: JobEnd, now: Instant) {
        let Some(job) = self.jobs.by_task.remove(&task) else { return };
        let state = JobState::Ended { revision, holds_slot: job.slot.is_some() && run.is_some() };
        self.reporting.ended.push(JobReport { task, assigned_at: job.assigned_at, state });
        if let Some(slot) = job.slot {
            self.release(slot, run.as_ref().map(|run| run.slot_state), now);
        }
        let Some(RunEnd { result: AttemptResult::Failed { failure, retry }, host_fault, .. }) = run
        else {
            return;
        };
        if host_fault {
            self.reporting.faulted.push((now, task));
            self.host.readiness.demand(job.stage, job.lane, failure.to_string(), now);
            self.reconsider(now);
        }
        let is_blameless = matches!(failure, Failure::GpuFault(_) | Failure::BadInput(_));
        // A failed trial is free, so only the pause keeps it from being repeated at once.
        if job.trial || (retry && !host_fault && !is_blameless) {
            for worker in job.workers {
                let (Worker { stage, gpu }, may_pause) =
                    (worker.clone(), self.backs_off || job.trial);
                if let Some(pause) = self.breakers.failed(worker, (task, &failure), may_pause, now)
                {
                    tracing::warn!(
                        stage,
                        gpu,
                        "every task fails on this worker, so it waits {pause:?} and then tries only one"
                    );
                }
            }
        }
    }

    pub(crate) fn on_prepared(
        &mut self,
        stage: usize,
        slot: SlotId,
        ended: (Result<(), String>, SlotState),
        now: Instant,
    ) {
        self.host.on_prepared(stage, ended.0, now);
        self.release(slot, Some(ended.1), now);
        self.reconsider(now);
    }

    pub(crate) fn on_vacated(&mut self, slot: SlotId, state: SlotState, now: Instant) {
        let waiting = self.agenda.on_vacated(slot);
        self.withdraw(|slot| state == SlotState::Stuck && waiting.contains(&slot), now);
        self.release(slot, Some(state), now);
    }

    /// Says whether the task was taken on.
    fn start(&mut self, assignment: &Assignment, now: Instant) -> bool {
        let task = assignment.key.id;
        let lane =
            self.host.model.lane_of(&assignment.key).filter(|&it| self.host.model.lanes[it].open);
        let Some(lane) = lane.filter(|_| !self.jobs.by_task.contains_key(&task)) else {
            return false;
        };
        if self.host.demand_setup(lane, now) {
            self.reconsider(now);
            return false;
        }
        let Some((stage, _)) = self.host.stage_of(lane) else { return false };
        let worker = |gpu: Option<&String>| Worker {
            stage: assignment.key.reader.clone(),
            gpu: gpu.cloned(),
        };
        let is_paused =
            |gpu| self.breakers.is_paused(&worker(gpu), |it| self.jobs.is_busy(it), now);
        let slots = &mut self.host.model.slots;
        let usable: Vec<_> = (0..slots.host.devices.len())
            .filter(|device| assignment.devices.as_ref().is_none_or(|it| it.contains(device)))
            .filter(|&device| !is_paused(Some(&slots.host.devices[device].gpu.uuid)))
            .collect();
        let Some(grant) = slots.place(lane, &|device| usable.contains(&device)) else {
            return false;
        };
        let (slot, gpus) = (grant.slot, slots.gpus(grant.slot));
        let uuids = gpus.iter().map(|gpu| Some(&gpu.uuid)).chain(gpus.is_empty().then_some(None));
        let (workers, assigned_at, trial) =
            (uuids.map(worker).collect(), assignment.revision, assignment.trial);
        self.jobs
            .by_task
            .insert(task, Job { stage, lane, assigned_at, slot: Some(slot), workers, trial });
        let (assignment, after) = (assignment.clone(), self.jobs.take_predecessor(stage));
        self.agenda.add_in(grant, Action::Attempt { assignment, after, stage, slot, gpus });
        true
    }

    /// Gives up what has yet to start in the slots that `picks` picks.
    fn withdraw(&mut self, picks: impl Fn(SlotId) -> bool, now: Instant) {
        for action in self.agenda.withdraw(picks) {
            match &action {
                Action::Attempt { assignment, .. } => {
                    drop(self.jobs.by_task.remove(&assignment.key.id))
                }
                Action::Prepare { stage, .. } => self.host.readiness.set_due(*stage, Some(now)),
                _ => {}
            }
            action.slot().inspect(|&slot| self.release(slot, None, now));
        }
    }

    /// Takes note of what is left in a slot. `None` if nothing ran.
    fn release(&mut self, slot: SlotId, state: Option<SlotState>, now: Instant) {
        self.host.model.slots.release(slot, state);
        self.agenda.vacate((state == Some(SlotState::Stuck)).then_some(slot));
        self.reporting.by(now);
    }

    fn reconsider(&mut self, now: Instant) {
        self.offer = Some(self.host.offer());
        self.reporting.spec_changed(now);
    }
}
