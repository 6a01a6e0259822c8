//! Events, reports and the time go in; orders and writes come out.

use std::time::{Duration, Instant};

use proofmill_ledger::membership::Fleet;
use proofmill_ledger::{Backpressure, Cancel};
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::{Holder, Id};
use proofmill_store::{Event, Filter, Key, Kind, Record, Result, Revision};

use crate::entry::TaskEntry;
use crate::intake::Intake;
use crate::outbox::Outbox;
use crate::planner::Planner;
use crate::protocol::{FailingWorker, Orders, REPORT_INTERVAL, Report};
use crate::quarantine::{Evidence, QuarantinedWorker};
use crate::recoveries::Recovery;
use crate::staging::Staging;
use crate::state::State;

/// A host that has been silent for so long reports to another scheduler, if to any.
const FORGET_AFTER: Duration = Duration::from_secs(5);

/// What the scheduler wants done.
#[derive(Debug)]
pub enum Action {
    /// Send orders to the agent with this incarnation.
    Send(Id, Orders),
    /// Write to a task, and then call [`Scheduler::on_recovered`].
    Recover(Key, Recovery),
    /// Store this record.
    Quarantine(QuarantinedWorker),
    /// Remove the record of a quarantined worker.
    Release(Key),
}

/// The scheduler of one pipeline.
pub struct Scheduler {
    state: State,
    staging: Staging,
    outbox: Outbox,
    writes: Vec<Action>,
    swept_at: Option<Instant>,
}

impl Scheduler {
    /// `term` is an id that no scheduler has had.
    pub fn new(term: Id, delivery: Delivery) -> Self {
        let (state, outbox) = (State { delivery, ..State::default() }, Outbox::new(term));
        Self { state, staging: Staging::default(), outbox, writes: Vec::new(), swept_at: None }
    }

    /// The records that it must be shown, in one watch.
    pub fn filters() -> Vec<Filter> {
        let tasks = Filter::all(Kind::Task);
        vec![tasks, Cancel::filter(), Backpressure::filter(), QuarantinedWorker::filter()]
    }

    /// Whether the watch's replay has ended.
    pub fn is_caught_up(&self) -> bool {
        self.state.view.tasks.is_caught_up()
    }

    /// Takes in the fleet's settings.
    pub fn on_delivery(&mut self, delivery: Delivery) {
        self.state.workers_changed |=
            std::mem::replace(&mut self.state.delivery, delivery) != delivery;
    }

    /// Takes in the members.
    pub fn on_fleet(&mut self, fleet: Fleet, now: Instant) {
        let state = &mut self.state;
        state.fleet.set_members(fleet);
        state.workers_changed = true;
        let concerned = state.view.owners().filter(|&(owner, task)| {
            state.fleet.is_gone(owner) || state.recoveries.due.contains_key(&task)
        });
        let mut concerned: Vec<_> = concerned.map(|(_, task)| task).collect();
        for agent in state.fleet.hosts.keys().copied().collect::<Vec<_>>() {
            concerned.extend(
                state.fleet.is_gone(agent).then(|| state.jobs.forget(agent)).into_iter().flatten(),
            );
            state.touch(agent);
        }
        concerned.into_iter().for_each(|id| state.review(id, now));
    }

    /// Takes in an event of the watch.
    pub fn observe(&mut self, event: &Event, now: Instant) -> Result<()> {
        for (record, has_ended) in self.state.fleet.quarantines.observe(event, now)? {
            self.on_quarantine(record, has_ended);
        }
        let State { view, lanes, .. } = &mut self.state;
        let (changes, has_forked) =
            (view.observe_tasks(event, lanes, now)?, view.observe_fleet_wide(event, now)?);
        let cancelled = has_forked.then(|| view.tasks_where(|task| view.is_cancelled(task)));
        for (id, before) in changes {
            self.on_task(id, before, now);
        }
        for id in cancelled.into_iter().flatten() {
            self.stop_unwanted(id, None);
            self.state.review(id, now);
        }
        Ok(())
    }

    /// Takes in an agent's report.
    pub fn on_report(&mut self, report: Report, now: Instant) {
        let Self { state, staging, outbox, writes, .. } = self;
        let released = Intake { state, staging, outbox, now }.take_in(report);
        writes.extend(released.into_iter().map(Action::Release));
    }

    /// Takes in the end of a recovery, with the task's revision if it still has a record.
    pub fn on_recovered(&mut self, task: Id, revision: Option<Revision>, now: Instant) {
        let deadline = self.state.recoveries.end(task, revision, now);
        self.state.timers.extend(deadline.map(|deadline| (deadline, task)));
        self.state.review(task, now);
    }

    /// Keeps up with the time, as a standby does in place of [`Self::actions`].
    pub fn stand_by(&mut self, now: Instant) {
        self.state.stood_by_at = Some(now);
        self.keep_up(now);
    }

    /// Everything that is due.
    pub fn actions(&mut self, now: Instant) -> Vec<Action> {
        self.keep_up(now);
        let (mut actions, mut chosen) = (std::mem::take(&mut self.writes), Vec::new());
        // A replay shows tasks in the order of their writes, so order is known only at its end.
        if self.is_caught_up() && self.state.fleet.is_known() {
            let State { recoveries, view, lanes, .. } = &mut self.state;
            while let Some((id, recovery)) =
                recoveries.begin(|id| view.task(id).map_or(0, |it| it.revision), now)
            {
                actions.extend(
                    view.task(id).map(|it| Action::Recover(lanes[it.lane].key(id), recovery)),
                );
            }
            if !recoveries.block_assignments(now) {
                chosen = Planner::run(&mut self.state, &mut self.outbox, now);
                self.staging.update(&self.state, &mut self.outbox, now);
            }
        }
        let orders = self.outbox.take(&chosen).into_iter();
        orders.map(|(agent, orders)| Action::Send(agent, orders)).chain(actions).collect()
    }

    /// When [`Self::actions`] may have more, even if nothing happens.
    pub fn next_timer(&self) -> Option<Instant> {
        self.state.timers.first().map(|&(due, _)| due)
    }

    fn keep_up(&mut self, now: Instant) {
        if self.swept_at.is_none_or(|swept_at| now >= swept_at + REPORT_INTERVAL) {
            self.swept_at = Some(now);
            self.forget_the_silent(now);
        }
        self.state.catch_up(now);
    }

    fn on_task(&mut self, id: Id, before: Option<TaskEntry>, now: Instant) {
        let view = &self.state.view;
        // The watch may skip the record of the finished task.
        let proved = match (view.task(id), &before) {
            (Some(task), _) => task.finisher().map(|by| (task.priority.block, by)),
            (None, Some(before)) if view.is_cancelled(before) => None,
            (None, Some(before)) => match (before.finisher(), before.holders()) {
                (Some(by), _) | (None, [by]) => Some((before.priority.block, by)),
                _ => None,
            },
            (None, None) => None,
        };
        let proved = proved.map(|(block, by)| (block, by.clone()));
        self.stop_unwanted(id, proved.as_ref().map(|(_, by)| by.incarnation));
        if let Some((block, by)) = proved {
            self.accuse(Evidence { task: id, block, proved_on: by.host });
        }
        self.state.review(id, now);
    }

    /// If this is lost, or `winner` is wrong, the audit of the next report says it again.
    fn stop_unwanted(&mut self, id: Id, winner: Option<Id>) {
        for (agent, job) in self.state.jobs.of_task(id) {
            if job.has_slot() && winner != Some(agent) && !self.state.view.is_wanted(id, agent) {
                self.outbox.to(agent).check.push(id);
            }
        }
    }

    fn accuse(&mut self, evidence: Evidence) {
        let fleet = &mut self.state.fleet;
        for (&incarnation, host) in
            fleet.troubled.iter().filter_map(|it| fleet.hosts.get_key_value(it))
        {
            let is_another =
                |it: &FailingWorker| it.worker.gpu.is_some() || host.name != evidence.proved_on;
            for failing in
                host.failing.iter().filter(|it| it.tasks.contains(&evidence.task) && is_another(it))
            {
                let holder = Holder { host: host.name.clone(), incarnation };
                let record = fleet.quarantines.accuse(holder, failing, evidence.clone());
                self.writes.extend(record.map(Action::Quarantine));
            }
        }
    }

    fn on_quarantine(&mut self, record: QuarantinedWorker, has_ended: bool) {
        let agent = record.holder.incarnation;
        if let Some(host) = self.state.fleet.hosts.get_mut(&agent).filter(|_| has_ended) {
            for forgiven in host.failing.extract_if(.., |it| it.worker == record.worker) {
                self.outbox.to(agent).forgive.push(forgiven.worker);
            }
        }
        self.state.workers_changed = true;
        self.state.touch(agent);
    }

    fn forget_the_silent(&mut self, now: Instant) {
        let state = &mut self.state;
        let silent =
            state.fleet.hosts.iter().filter(|(_, host)| now >= host.reported_at + FORGET_AFTER);
        for agent in silent.map(|(&agent, _)| agent).collect::<Vec<_>>() {
            state.remove_host(agent);
            state.jobs.forget(agent).into_iter().for_each(|task| state.review(task, now));
        }
        for agent in state.fleet.quarantines.agents() {
            if state.fleet.is_gone(agent) {
                self.writes.extend(
                    state.fleet.quarantines.acquit(agent, &[]).into_iter().map(Action::Release),
                );
            }
        }
    }
}
