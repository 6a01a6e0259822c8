//! All that the scheduler knows, and what follows from it for one task.

use std::collections::BTreeSet;
use std::time::Instant;

use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Id;

use crate::entry::{Detail, Phase, TaskEntry};
use crate::fleet::FleetView;
use crate::host::Host;
use crate::host_model::StageRules;
use crate::jobs::{JobPhase, Jobs};
use crate::lanes::{Eligible, Lanes};
use crate::recoveries::{Recoveries, Recovery};
use crate::retry::{Verdict, has_failed_on_unknown_workers, judge};
use crate::view::View;

#[derive(Default)]
pub(crate) struct State {
    pub delivery: Delivery,
    pub view: View,
    pub lanes: Lanes,
    pub fleet: FleetView,
    pub jobs: Jobs,
    pub recoveries: Recoveries,
    /// When to review a task again. One that fires for nothing does no harm.
    pub timers: BTreeSet<(Instant, Id)>,
    /// Whether a worker has come, gone or changed its standing since tasks were last judged.
    pub workers_changed: bool,
    /// When it last stood by. Agents report to it only since then.
    pub stood_by_at: Option<Instant>,
}

/// What is due for a task.
pub(crate) enum NextAction {
    Nothing,
    /// Nothing before this moment.
    At(Instant),
    /// A run. At the moment that is given, more workers become eligible.
    Start(Eligible, Option<Instant>),
    Recover(Recovery),
}

impl State {
    /// Adds a host, or replaces its spec.
    pub(crate) fn add_host(&mut self, agent: Id, host: Host, now: Instant) {
        self.remove_host(agent);
        let mut concerned = Vec::new();
        for (&index, &own) in &host.lanes {
            let (lane, rules) = (&mut self.lanes[index], &host.model.lanes[own].rules);
            if lane.rules.replace(rules.clone()).as_ref() != Some(rules) {
                concerned.extend(lane.running.iter().map(|&(_, id)| id));
            }
            self.lanes.served.insert(index);
        }
        self.fleet.hosts.insert(agent, host);
        self.touch(agent);
        concerned.into_iter().for_each(|id| self.review(id, now));
    }

    pub(crate) fn remove_host(&mut self, agent: Id) {
        let lanes = self.fleet.hosts.remove(&agent).into_iter().flat_map(|host| host.lanes);
        lanes.for_each(|(lane, _)| self.lanes[lane].rooms.forget(agent));
        self.fleet.troubled.remove(&agent);
        self.workers_changed = true;
    }

    /// Takes note that a host's room may have changed.
    pub(crate) fn touch(&mut self, agent: Id) {
        for &lane in self.fleet.hosts.get(&agent).into_iter().flat_map(|host| host.lanes.keys()) {
            self.lanes[lane].rooms.stale.insert(agent);
        }
    }

    /// Reviews the tasks that the time, or a change among the workers, concerns.
    pub(crate) fn catch_up(&mut self, now: Instant) {
        if std::mem::take(&mut self.workers_changed) {
            for index in self.lanes.served.clone() {
                let best = self.fleet.best_standing(index, &self.lanes[index]);
                if std::mem::replace(&mut self.lanes[index].trusted, best) != best {
                    self.lanes[index].rooms.stale.extend(self.fleet.hosts.keys());
                }
            }
            self.view.with_past.clone().into_iter().for_each(|id| self.review(id, now));
        }
        while let Some(&(_, id)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            self.review(id, now);
        }
    }

    /// Works out anew what is due for a task, and puts it in line or takes it out.
    pub(crate) fn review(&mut self, id: Id, now: Instant) {
        #[cfg(test)]
        crate::tests::count_review();
        let is_settled =
            self.settle_jobs(id, now) & self.recoveries.settle(id, self.view.task(id), now);
        let Some(task) = self.view.task(id) else { return };
        let unclaimed = self.unclaimed(id, task);
        let next = if is_settled {
            self.next_action(id, task, unclaimed, now)
        } else {
            NextAction::Nothing
        };
        let lane = &mut self.lanes[task.lane];
        lane.withdraw(id, task.priority);
        lane.assigned.extend((unclaimed > 0 && !task.is_running()).then_some(id));
        match next {
            NextAction::Nothing => {}
            NextAction::At(due) => _ = self.timers.insert((due, id)),
            NextAction::Start(eligible, widens) => {
                lane.line.insert((task.priority, id));
                lane.restricted.extend((eligible != Eligible::All).then_some((id, eligible)));
                self.timers.extend(widens.map(|due| (due, id)));
            }
            NextAction::Recover(recovery) => drop(self.recoveries.due.insert(id, recovery)),
        }
    }

    /// The runs that have been assigned, and that the task's record does not show yet.
    pub(crate) fn unclaimed(&self, id: Id, task: &TaskEntry) -> u32 {
        self.jobs.of_task(id).filter(|(agent, job)| job.is_unclaimed(*agent, task)).count() as u32
    }

    pub(crate) fn next_action(
        &self,
        id: Id,
        task: &TaskEntry,
        unclaimed: u32,
        now: Instant,
    ) -> NextAction {
        let at = |due: Instant, then| if due <= now { then } else { NextAction::At(due) };
        let lane = &self.lanes[task.lane];
        if self.view.is_cancelled(task) {
            // `cancel` removes all that it finds, and need not be raced to that.
            let due = self.view.cancelled_at.unwrap_or(now) + self.delivery.lease;
            return at(due, NextAction::Recover(Recovery::Discard));
        }
        let (copies, accept, hedge_after) = match lane.rules {
            Some(StageRules { copies, accept, hedge_after, .. }) => (copies, accept, hedge_after),
            None => (1, 1, None),
        };
        let taken = task.taken_by().count() as u32 + unclaimed;
        let is_hedge = hedge_after.is_some() && taken >= accept;
        let has_enough = taken >= copies || (is_hedge && unclaimed > 0);
        let Some(Detail { seen, phase, .. }) = task.detail.as_deref() else {
            return if has_enough {
                NextAction::Nothing
            } else {
                NextAction::Start(Eligible::All, None)
            };
        };
        let orphan = task.owners().find(|owner| self.fleet.is_gone(owner.incarnation));
        match (phase, orphan) {
            (Phase::Finished(_), Some(_)) => NextAction::Recover(Recovery::Complete),
            (_, Some(orphan)) => NextAction::Recover(Recovery::Free(orphan.clone())),
            (Phase::Finished(_) | Phase::Dead, None) => NextAction::Nothing,
            (Phase::Ready { .. }, None) if unclaimed > 0 && has_enough => NextAction::Nothing,
            (Phase::Running(_), None) if has_enough => NextAction::Nothing,
            (Phase::Running(_), None) => {
                let pause = hedge_after.filter(|_| is_hedge).unwrap_or_default();
                at(*seen + pause, NextAction::Start(Eligible::OtherHosts, None))
            }
            (&Phase::Ready { backoff }, None) => {
                let (due, max_attempts) = (*seen + backoff, self.delivery.max_attempts);
                let widens = due + self.delivery.lease;
                match judge(id, task, lane, &self.fleet, max_attempts) {
                    Verdict::GiveUp if unclaimed > 0 => NextAction::Nothing,
                    Verdict::GiveUp => {
                        let give_up = NextAction::Recover(Recovery::GiveUp(task.revision));
                        // Such a host gets a lease in which to report, or to try its other GPUs.
                        let since = self.stood_by_at.map_or(*seen, |it| it.max(*seen));
                        match has_failed_on_unknown_workers(task, &self.fleet) {
                            true => at(since + self.delivery.lease, give_up),
                            false => give_up,
                        }
                    }
                    Verdict::Retry { later, .. } if widens <= now => NextAction::Start(later, None),
                    Verdict::Retry { first, .. } => at(due, NextAction::Start(first, Some(widens))),
                }
            }
        }
    }

    /// Forgets the jobs that are over or were never confirmed. Says whether the view shows all that
    /// the others wrote.
    fn settle_jobs(&mut self, id: Id, now: Instant) -> bool {
        let (mut over, mut is_settled) = (Vec::new(), true);
        for (agent, job) in self.jobs.of_task(id) {
            match job.phase {
                JobPhase::Sent { deadline, .. } if deadline <= now => {
                    self.fleet.hosts.entry(agent).and_modify(|host| host.silent = true);
                    over.push(agent);
                }
                JobPhase::Ended { settling, .. } if settling.is_over(self.view.task(id), now) => {
                    over.push(agent)
                }
                JobPhase::Ended { .. } => is_settled = false,
                _ => {}
            }
        }
        for agent in over {
            self.jobs.remove(agent, id);
            self.touch(agent);
        }
        is_settled
    }
}
