//! What an agent should do next, as a function of what the ledger shows and of the time.
//!
//! The view may be out of date. Every action reads or compares before it writes, and so is safe.

mod action;
mod claims;
mod entry;
mod fleet;
mod jobs;
mod lanes;
mod record_cache;
#[cfg(test)]
mod tests;
mod throttle;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use proofmill_hwprofiles::{Event as GpuEvent, Health};
use proofmill_ledger::membership::{Fleet, Offer};
use proofmill_ledger::{Backpressure, Cancel};
use proofmill_pipeline::file::{Classes, Pipeline};
use proofmill_pipeline::task::{Failure, Holder, Id};
use proofmill_store::{Event, Filter, Record, Result};
use tokio::time::Instant;

pub(crate) use self::action::{Action, JobEnd, Recovery, Report, Signal};
use self::claims::Claimer;
use self::entry::{Context, NextAction};
use self::fleet::FleetView;
use self::jobs::{Jobs, Settling, Work};
use self::lanes::Lanes;
use self::view::View;
use crate::slots::Slots;
use crate::{DrainOrder, HostInfo, SlotId, SlotState};

const RECOVERIES_AT_ONCE: usize = 32;
/// A job's own writes come back through the watch. It waits for them, but not for a broken watch.
const LONGEST_SETTLING: Duration = Duration::from_secs(1);
/// The driver reports this for any process that is killed, so it is never the cause of anything.
const XID_CLEANUP: u64 = 45;

pub(crate) struct Scheduler {
    fleet: FleetView,
    view: View,
    lanes: Lanes,
    slots: Slots,
    jobs: Jobs,
    claimer: Claimer,
    /// When to review a task again. One that fires for nothing does no harm.
    timers: BTreeSet<(Instant, Id)>,
    recoveries: BTreeMap<Id, Recovery>,
    actions: Vec<Action>,
}

impl Scheduler {
    pub(crate) fn new(
        pipeline: Arc<Pipeline>,
        classes: Classes,
        mut host: HostInfo,
        me: Holder,
        backs_off: bool,
    ) -> Self {
        let claimer = Claimer::new(if backs_off { pipeline.stages.len() } else { 0 });
        let mut lanes = Lanes::new(pipeline, classes);
        lanes.open(&mut host);
        let (fleet, slots) = (FleetView::new(me), Slots::new(host));
        let (view, jobs, timers, recoveries, actions) = Default::default();
        Self { fleet, view, lanes, slots, jobs, claimer, timers, recoveries, actions }
    }

    /// What it must be shown.
    pub(crate) fn filters(&self) -> Vec<Filter> {
        let drain = Filter::key(DrainOrder::named(&self.fleet.me.host));
        [self.lanes.filters(), vec![Cancel::filter(), Backpressure::filter(), drain]].concat()
    }

    /// What this host can take at present.
    pub(crate) fn offer(&self) -> Offer {
        self.lanes.offer(&self.slots.host)
    }

    /// Everything that is due.
    pub(crate) fn actions(&mut self, now: Instant) -> Vec<Action> {
        while let Some(&(_, id)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            self.review(id, now);
        }
        self.actions.extend(self.slots.evict_unwanted().into_iter().map(Action::Vacate));
        // A replay shows tasks in the order of their writes, so order is known only at its end.
        if self.view.tasks.is_caught_up() && self.fleet.is_known() && !self.slots.host.draining {
            self.start_recoveries();
            let Self { fleet, view, lanes, slots, jobs, claimer, actions, .. } = self;
            if !claimer.yields(view, lanes, fleet, now) && jobs.count(|job| job.blocks_claims) == 0
            {
                actions.extend(claimer.claim(view, lanes, slots, jobs, now));
            }
        }
        std::mem::take(&mut self.actions)
    }

    /// When [`Self::actions`] may have more, even if nothing happens.
    pub(crate) fn next_timer(&self, now: Instant) -> Option<Instant> {
        let pauses = self.claimer.pauses().filter(|&until| until > now);
        pauses.chain(self.timers.first().map(|&(due, _)| due)).min()
    }

    pub(crate) fn is_told_to_drain(&self) -> bool {
        !self.view.drain_order.items().is_empty()
    }

    pub(crate) fn set_draining(&mut self, draining: bool) {
        self.slots.host.draining = draining;
    }

    pub(crate) fn hand_back_all(&mut self) {
        let tasks = self.jobs.by_task.keys();
        self.actions.extend(tasks.map(|&task| Action::Signal { task, signal: Signal::HandBack }));
    }

    /// Whether no job and no prover is left.
    pub(crate) fn is_idle(&self) -> bool {
        self.jobs.by_task.is_empty() && !self.slots.has_provers()
    }

    pub(crate) fn observe(&mut self, event: &Event, now: Instant) -> Result<()> {
        let mut concerned = self.view.observe(event, &mut self.lanes, &self.fleet.me.host, now)?;
        if matches!(event, Event::CaughtUp) {
            concerned.extend(self.jobs.by_task.keys());
        }
        concerned.into_iter().for_each(|id| self.review(id, now));
        Ok(())
    }

    pub(crate) fn on_fleet(&mut self, fleet: Fleet, now: Instant) {
        self.fleet.set(fleet);
        let concerned = self.view.tasks_where(|task| !task.is_plain());
        concerned.into_iter().for_each(|id| self.review(id, now));
    }

    /// Takes in a change of a GPU's health. Says whether [`Self::filters`] have changed.
    pub(crate) fn on_health(&mut self, event: GpuEvent) -> bool {
        match event {
            GpuEvent::SetAside { uuid, reason } => {
                let failure = Failure::GpuFault(reason.clone());
                self.actions.extend(self.jobs.fail_in(&self.slots.on(&uuid), &failure));
                self.slots.set_health(&uuid, Health::SetAside(reason));
            }
            GpuEvent::Paused { uuid, reason } => {
                self.slots.set_health(&uuid, Health::Paused(reason))
            }
            GpuEvent::Recovered { uuid } => self.slots.set_health(&uuid, Health::Well),
            GpuEvent::ApplicationXid { uuid, xid } => {
                // The driver names no process, so only a prover that has the GPU to itself is blamed.
                let slots = self.slots.on(&uuid);
                if slots.len() == 1 && xid != XID_CLEANUP {
                    self.actions.extend(self.jobs.fail_in(&slots, &Failure::Xid(xid)));
                    self.actions.extend(self.slots.evict(slots).into_iter().map(Action::Vacate));
                }
            }
            GpuEvent::Found { gpu } => {
                self.slots.add(gpu);
                return self.lanes.open(&mut self.slots.host);
            }
        }
        false
    }

    /// The task's prover has a result. Its slot may take the next task while that is being stored.
    pub(crate) fn on_proved(&mut self, task: Id, state: SlotState) {
        if let Some(slot) = self.jobs.free_slot(task, &self.lanes) {
            self.release(slot, Some(state));
        }
    }

    pub(crate) fn on_report(&mut self, Report { task, revision, end }: Report, now: Instant) {
        let Some(job) = self.jobs.by_task.get_mut(&task) else { return };
        let (revision, slot_state) = match end {
            JobEnd::Recovered => (revision, None),
            JobEnd::Untouched => {
                job.blocks_claims = false;
                if let Some(slot) = job.slot.take() {
                    self.claimer.spread.lost();
                    self.slots.release(slot, None);
                }
                // Trying again at once would meet the same record.
                (revision.map(|revision| revision.max(job.planned_at + 1)), None)
            }
            JobEnd::Attempted(result, state) => {
                let stage = (job.stage, &*self.lanes.pipeline.stages[job.stage].name);
                self.claimer.on_attempt(task, stage, &result, &self.fleet, now);
                (revision, Some(state))
            }
        };
        let deadline = now + LONGEST_SETTLING;
        job.settling = Some(Settling { revision, deadline, slot_state });
        self.timers.insert((deadline, task));
        self.review(task, now);
    }

    /// Takes note of what is left in a slot. `None` if nothing ran.
    pub(crate) fn release(&mut self, slot: SlotId, state: Option<SlotState>) {
        self.slots.release(slot, state);
        self.actions.extend((state == Some(SlotState::Stuck)).then_some(Action::Vacate(slot)));
    }

    fn start_recoveries(&mut self) {
        while !self.recoveries.is_empty()
            && self.jobs.count(|job| job.work == Work::Recovery) < RECOVERIES_AT_ONCE
            && let Some((id, recovery)) = self.recoveries.pop_first()
            && let Some(task) = self.view.task(id)
        {
            let job = self.jobs.start(id, self.lanes.all[task.lane].stage, task.revision, None);
            job.blocks_claims = !matches!(recovery, Recovery::Discard);
            self.actions.push(Action::Recover { key: self.lanes.key(task.lane, id), recovery });
        }
    }

    /// Works out anew what is due for a task.
    fn review(&mut self, id: Id, now: Instant) {
        #[cfg(test)]
        tests::count_review();
        self.recoveries.remove(&id);
        let has_job = !self.settle(id, now);
        let Some(task) = self.view.tasks.get_mut(id) else { return };
        let (lane, pipeline) = (&mut self.lanes.all[task.lane], &self.lanes.pipeline);
        lane.claimable.remove(&(task.priority, id));
        if has_job {
            return;
        }
        let (stage, delivery) = (&pipeline.stages[lane.stage], &pipeline.delivery);
        let (fleet, forks) = (&self.fleet, &self.view.forks);
        match task.next_action(Context { fleet, delivery, forks, stage, lane: &lane.name }, now) {
            NextAction::At(due) => drop(self.timers.insert((due, id))),
            NextAction::Claim if lane.request.is_none() => {}
            NextAction::Claim => _ = lane.claimable.insert((task.priority, id)),
            NextAction::Nothing => {}
            NextAction::Recover(recovery) => drop(self.recoveries.insert(id, recovery)),
        }
    }

    /// Ends the task's job once the view shows all that it wrote. Says whether the task has no job now.
    ///
    /// A slot that it still has is held until then, so that the next claim is made with the task's successors in sight.
    fn settle(&mut self, id: Id, now: Instant) -> bool {
        let Some(job) = self.jobs.by_task.get(&id) else { return true };
        let task = self.view.task(id);
        let Some(settling) = &job.settling else {
            let is_wanted =
                task.is_some_and(|task| task.is_wanted(&self.view.forks, &self.fleet.me));
            if job.slot.is_some() && self.view.tasks.is_caught_up() && !is_wanted {
                self.actions.push(Action::Signal { task: id, signal: Signal::Check });
            }
            return false;
        };
        let shown = task.is_none_or(|task| settling.revision.is_some_and(|it| task.revision >= it));
        if !shown && now < settling.deadline {
            return false;
        }
        self.timers.remove(&(settling.deadline, id));
        if let (Some(slot), state) = (job.slot, settling.slot_state) {
            self.release(slot, state);
        }
        self.jobs.by_task.remove(&id);
        true
    }
}
