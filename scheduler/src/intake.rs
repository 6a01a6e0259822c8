//! Bringing the scheduler's copy of a host up to its report.

use std::time::Instant;

use proofmill_pipeline::task::Id;
use proofmill_store::Key;

use crate::entry::{Settling, TaskEntry};
use crate::host::Host;
use crate::jobs::JobPhase;
use crate::outbox::Outbox;
use crate::protocol::{FailingWorker, JobReport, JobState, REPORT_INTERVAL, Report};
use crate::staging::Staging;
use crate::state::State;

/// A trial that takes so many times as long as the last proof is taken to hang.
const OVERDUE: u32 = 2;

pub(crate) struct Intake<'a> {
    pub state: &'a mut State,
    pub staging: &'a mut Staging,
    pub outbox: &'a mut Outbox,
    pub now: Instant,
}

impl Intake<'_> {
    /// Gives the records of the quarantines that it ends.
    pub(crate) fn take_in(mut self, report: Report) -> Vec<Key> {
        let Report { from, serial, heard, spec_version, spec, slots, jobs, next, failing, faulted } =
            report;
        let (agent, state, now) = (from.incarnation, &mut *self.state, self.now);
        if state.fleet.hosts.get(&agent).is_some_and(|host| serial <= host.last_report) {
            return Vec::new();
        }
        if let Some(spec) = spec {
            let host = Host::new(from.host, spec.into(), &mut state.lanes, now);
            state.add_host(agent, Host { spec_version, ..host }, now);
        }
        let host = state.fleet.hosts.get_mut(&agent).filter(|it| it.spec_version == spec_version);
        let Some(host) = host.and_then(|host| host.model.slots.restore(slots).then_some(host))
        else {
            self.outbox.to(agent).wants_spec = true;
            return Vec::new();
        };
        (host.last_report, host.reported_at, host.silent) = (serial, now, false);
        host.faulted = faulted;
        let is_audit_due = now >= host.audited_at + REPORT_INTERVAL / 2;
        let heard = heard.filter(|id| id.term == self.outbox.id.term).map_or(0, |id| id.serial);
        let released = self.state.fleet.quarantines.acquit(agent, &failing);
        self.take_in_failures(agent, failing);
        self.take_in_jobs(agent, jobs, heard);
        self.state.touch(agent);
        if is_audit_due && self.state.view.tasks.is_caught_up() {
            self.audit(agent, &next);
        }
        released
    }

    fn take_in_failures(&mut self, agent: Id, failing: Vec<FailingWorker>) {
        let State { fleet, workers_changed, .. } = &mut *self.state;
        if let Some(host) = fleet.hosts.get_mut(&agent) {
            match failing.is_empty() && host.faulted.is_empty() {
                true => fleet.troubled.remove(&agent),
                false => fleet.troubled.insert(agent),
            };
            let suspects = |failing: &[FailingWorker]| {
                Vec::from_iter(
                    failing.iter().filter(|it| it.is_suspect()).map(|it| it.worker.clone()),
                )
            };
            *workers_changed |= suspects(&host.failing) != suspects(&failing);
            host.failing = failing;
        }
    }

    fn take_in_jobs(&mut self, agent: Id, mut reported: Vec<JobReport>, heard: u64) {
        let (state, now) = (&mut *self.state, self.now);
        reported.sort_by_key(|job| job.task);
        let mut concerned = Vec::new();
        for (task, job) in state.jobs.of_agent(agent) {
            match (&job.phase, job.lane) {
                _ if reported.binary_search_by_key(&task, |job| job.task).is_ok() => {}
                (JobPhase::Sent { serial, devices, .. }, Some(lane)) if *serial > heard => {
                    state.fleet.hosts.entry(agent).and_modify(|host| host.occupy(lane, devices));
                }
                (JobPhase::Ended { .. }, _) => {}
                // It was lost or refused.
                _ => concerned.push(task),
            }
        }
        concerned.iter().for_each(|&task| drop(state.jobs.remove(agent, task)));
        for JobReport { task, assigned_at, state: reported } in reported {
            let known = state.jobs.get(agent, task).filter(|job| job.assigned_at == assigned_at);
            let phase = match (reported, known.map(|job| &job.phase)) {
                (JobState::Running, Some(JobPhase::Running)) => continue,
                (JobState::Storing, Some(JobPhase::Storing)) => continue,
                (JobState::Running, _) => JobPhase::Running,
                (JobState::Storing, _) => JobPhase::Storing,
                (JobState::Ended { revision, holds_slot }, _) => {
                    let settling = Settling::new(revision, assigned_at, now);
                    state.timers.insert((settling.deadline, task));
                    JobPhase::Ended { settling, holds_slot }
                }
            };
            let lane = known.and_then(|job| job.lane).or(state.view.task(task).map(|it| it.lane));
            state.jobs.set((agent, task), (lane, assigned_at), phase, now);
            concerned.push(task);
        }
        concerned.into_iter().for_each(|task| state.review(task, now));
    }

    /// Puts right whatever a lost message has left wrong on a host.
    fn audit(&mut self, agent: Id, next: &[Id]) {
        let (State { view, jobs, lanes, fleet, delivery, .. }, now) = (&mut *self.state, self.now);
        fleet.hosts.entry(agent).and_modify(|host| host.audited_at = now);
        // A lookup among a million tasks misses the cache, and one that names its host needs none.
        let may_be_cancelled = view.cancelled_at.is_some_and(|at| now < at + delivery.lease * 2);
        let owned: Vec<_> = view.owned_by(agent).collect();
        for (task, job) in jobs.of_agent(agent).filter(|(_, job)| job.has_slot()) {
            let is_in_doubt = may_be_cancelled || owned.binary_search(&task).is_err();
            if is_in_doubt && !view.is_wanted(task, agent) {
                self.outbox.to(agent).check.push(task);
            }
            let holds_up_the_line = |entry: &TaskEntry| {
                let took = jobs.last_duration(entry.lane);
                took.is_some_and(|took| now > job.since + took * OVERDUE)
                    && lanes[entry.lane].line.first().is_none_or(|first| first.0 > entry.priority)
            };
            if job.trial && view.task(task).is_some_and(holds_up_the_line) {
                self.outbox.to(agent).hand_back.push(task);
            }
        }
        for id in owned.into_iter().filter(|&id| jobs.get(agent, id).is_none()) {
            let is_old = |task: &&TaskEntry| {
                task.detail.as_ref().is_some_and(|it| now >= it.seen + REPORT_INTERVAL)
            };
            if let Some(task) = view.task(id).filter(is_old) {
                self.outbox.to(agent).release.push(lanes[task.lane].key(id));
            }
        }
        self.staging.audit(agent, next);
    }
}
