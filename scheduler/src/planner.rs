//! Choosing what starts where: the first task in line that any host has room for, across all lanes.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use proofmill_pipeline::task::Id;

use crate::fleet::Candidate;
use crate::jobs::JobPhase;
use crate::lanes::{Eligible, OrderKey};
use crate::outbox::Outbox;
use crate::protocol::{Assignment, REPORT_INTERVAL};
use crate::retry::may_take;
use crate::slots::Reserved;
use crate::state::State;

/// The longest that a task waits for a host that does not confirm it.
const ASSIGNMENT_TIMEOUT: Duration = Duration::from_millis(750);

/// One pass over the lines.
pub(crate) struct Planner<'a> {
    state: &'a mut State,
    outbox: &'a mut Outbox,
    now: Instant,
    /// The first task of each lane that found no room, in their order.
    blocked: Vec<(usize, Id)>,
    chosen: Vec<Id>,
}

impl<'a> Planner<'a> {
    /// Assigns all that can start, and gives the hosts in the order of their tasks.
    pub(crate) fn run(state: &'a mut State, outbox: &'a mut Outbox, now: Instant) -> Vec<Id> {
        let mut planner = Self { state, outbox, now, blocked: Vec::new(), chosen: Vec::new() };
        planner.assign_in_order();
        for agent in planner.state.fleet.troubled.clone() {
            planner.assign_trials(agent);
        }
        planner.chosen
    }

    fn assign_in_order(&mut self) {
        let lanes = &self.state.lanes;
        let head_of = |&lane: &usize| Some((*lanes[lane].line.first()?, lane));
        let mut heads: BTreeSet<_> = lanes.served.iter().filter_map(head_of).collect();
        while let Some((head, index)) = heads.pop_first() {
            let State { lanes, view, .. } = &*self.state;
            if lanes.gate(index, head.0.block, &view.pressure).is_some() {
                continue;
            }
            self.refresh_rooms(index);
            let (room, is_first) = (self.find_room(index, head.1), !self.is_blocked(index));
            self.blocked.extend((room.is_none() && is_first).then_some((index, head.1)));
            let next = if let Some((agent, devices)) = room {
                self.state.lanes[index].reserved_on.take_if(|_| is_first);
                self.assign(agent, index, head, devices, false);
                self.state.lanes[index].line.range(head..).next()
            } else if self.may_be_passed(index, head.1) {
                self.state.lanes[index].line.range((Excluded(head), Unbounded)).next()
            } else {
                None
            };
            heads.extend(next.map(|&next| (next, index)));
        }
    }

    fn is_blocked(&self, index: usize) -> bool {
        self.blocked.iter().any(|&(lane, _)| lane == index)
    }

    /// Whether a later task of the lane might find the room that this one did not.
    fn may_be_passed(&self, index: usize, id: Id) -> bool {
        let State { lanes, view, jobs, .. } = &*self.state;
        let is_plain = view.task(id).is_some_and(|task| task.detail.is_none());
        !lanes[index].rooms.ranked.is_empty()
            && (!is_plain || jobs.of_task(id).next().is_some() || has_faulted(self.state, id))
    }

    fn refresh_rooms(&mut self, index: usize) {
        let State { lanes, fleet, jobs, .. } = &mut *self.state;
        for agent in std::mem::take(&mut lanes[index].rooms.stale) {
            let (lane, reserved) = (&lanes[index], &mut Reserved::default());
            let room = fleet.room(agent, (index, lane), reserved, |it| it.standing <= lane.trusted);
            let fit = room.filter(|_| !jobs.holds_slot(agent)).map(|room| room.fit);
            lanes[index].rooms.set(agent, fit);
        }
    }

    fn find_room(&mut self, index: usize, id: Id) -> Option<(Id, Vec<usize>)> {
        let mut after = Unbounded;
        loop {
            let &(fit, agent) =
                self.state.lanes[index].rooms.ranked.range((after, Unbounded)).next()?;
            after = Excluded((fit, agent));
            if !self.is_listening(agent) || self.state.jobs.get(agent, id).is_some() {
                continue;
            }
            let mut reserved = self.reserve_on(agent);
            let State { lanes, fleet, .. } = &*self.state;
            let picks = suits(self.state, id);
            if let Some(room) = fleet.room(agent, (index, &lanes[index]), &mut reserved, picks) {
                return Some((agent, room.devices));
            }
        }
    }

    /// What earlier tasks wait for on a host. Each keeps to one host, lest a whole fleet idle for it.
    fn reserve_on(&mut self, agent: Id) -> Reserved {
        let mut reserved = Reserved::default();
        for &(index, id) in &self.blocked {
            let (fleet, lane) = (&self.state.fleet, &self.state.lanes[index]);
            let room = |agent, reserved: &mut _| {
                fleet.room(agent, (index, lane), reserved, suits(self.state, id))
            };
            let is_saving_up = |agent| {
                let mut alone = Reserved::default();
                room(agent, &mut alone).is_none() && !alone.is_empty()
            };
            let host = lane.reserved_on.into_iter().chain([agent]).find(|&it| is_saving_up(it));
            if host == Some(agent) {
                room(agent, &mut reserved);
            }
            self.state.lanes[index].reserved_on = host;
        }
        reserved
    }

    /// Tests a host's distrusted workers with the tasks that the chain needs last.
    fn assign_trials(&mut self, agent: Id) {
        let hosts = &self.state.fleet.hosts;
        let served = hosts.get(&agent).into_iter().flat_map(|host| host.lanes.keys().copied());
        for index in served.filter(|it| self.is_blocked(*it)).collect::<Vec<_>>() {
            let State { lanes, fleet, view, .. } = &*self.state;
            let lane = &lanes[index];
            let (Some(first), Some(&last)) = (lane.line.first(), lane.line.last()) else {
                continue;
            };
            let oldest = lane.running.first().map_or(first, |running| running.min(first));
            let can_wait =
                last.0.block > oldest.0.block || lane.line.len() > lane.running.len().max(1);
            let Some(task) = view.task(last.1).filter(|task| can_wait && !task.is_running()) else {
                continue;
            };
            let is_due = |it: Candidate| {
                let quarantine = fleet.quarantines.of(agent, &lane.stage, it.gpu);
                it.standing > lane.trusted
                    && quarantine.is_none_or(|quarantine| quarantine.next_trial <= self.now)
                    && may_take(task, Eligible::All, it)
            };
            if self.is_listening(agent)
                && self.state.jobs.of_task(last.1).next().is_none()
                && lanes.gate(index, last.0.block, &view.pressure).is_none()
                && let Some(room) = fleet.room_for_trial(agent, (index, lane), is_due)
            {
                self.assign(agent, index, last, room.devices, true);
            }
        }
    }

    fn is_listening(&self, agent: Id) -> bool {
        let host = self.state.fleet.hosts.get(&agent);
        host.is_some_and(|it| !it.silent && self.now < it.reported_at + REPORT_INTERVAL * 5 / 2)
    }

    fn assign(
        &mut self,
        agent: Id,
        index: usize,
        (_, id): OrderKey,
        devices: Vec<usize>,
        trial: bool,
    ) {
        let (state, now) = (&mut *self.state, self.now);
        let Some(assignment) = assignment(state, id) else { return };
        let Some(host) = state.fleet.hosts.get_mut(&agent) else { return };
        host.occupy(index, &devices);
        let stage = &state.lanes[index].stage;
        let gpus: Vec<_> = devices.iter().map(|&it| Some(host.uuid(it).to_owned())).collect();
        for failing in host.failing.iter_mut().filter(|it| it.worker.stage == *stage) {
            let gpu = &failing.worker.gpu;
            if gpus.contains(gpu) || (gpus.is_empty() && gpu.is_none()) {
                // Its agent lets it have one task at a time.
                failing.paused |= trial || failing.is_suspect();
                state.fleet.quarantines.on_trial(agent, stage, gpu.as_deref(), now);
            }
        }
        let (serial, deadline) = (self.outbox.id.serial, now + ASSIGNMENT_TIMEOUT);
        let phase = JobPhase::Sent { serial, deadline, devices: devices.clone() };
        state.jobs.set((agent, id), (Some(index), assignment.revision), phase, now).trial = trial;
        state.timers.insert((deadline, id));
        state.touch(agent);
        state.review(id, now);
        self.outbox.to(agent).start.push(Assignment {
            devices: Some(devices),
            trial,
            ..assignment
        });
        self.chosen.push(agent);
    }
}

/// Picks the workers that may have a task as ordinary work.
fn suits(state: &State, id: Id) -> impl Fn(Candidate) -> bool {
    let State { view, lanes, fleet, .. } = state;
    let is_eligible = move |worker: Candidate| {
        view.task(id).is_some_and(|task| {
            let lane = &lanes[task.lane];
            let eligible = lane.restricted.get(&id).copied().unwrap_or(Eligible::All);
            worker.standing <= lane.trusted && may_take(task, eligible, worker)
        })
    };
    // A host with too little disk for it is idle, and would win it again and again.
    let is_fresh = move |worker: Candidate| {
        fleet.host_named(worker.host).is_none_or(|it| !it.faulted.contains(&id))
    };
    let avoids_faults = view.task(id).filter(|_| has_faulted(state, id)).is_some_and(|task| {
        fleet.can_run((task.lane, &lanes[task.lane]), |it| is_eligible(it) && is_fresh(it))
    });
    move |worker| is_eligible(worker) && (!avoids_faults || is_fresh(worker))
}

fn has_faulted(State { fleet, .. }: &State, id: Id) -> bool {
    fleet
        .troubled
        .iter()
        .filter_map(|agent| fleet.hosts.get(agent))
        .any(|it| it.faulted.contains(&id))
}

/// A task, for any GPU.
pub(crate) fn assignment(state: &State, id: Id) -> Option<Assignment> {
    let task = state.view.task(id)?;
    let lane = &state.lanes[task.lane];
    let rules = lane.rules.as_ref()?;
    // Whoever loses the race for a first run is no hedge for it.
    let with_hedge = rules.accept.max(task.taken_by().count() as u32 + 1);
    Some(Assignment {
        key: lane.key(id),
        revision: task.revision,
        record: state.view.records.get(id),
        devices: None,
        copies: if rules.hedge_after.is_some() { with_hedge } else { rules.copies },
        trial: false,
        prefetch: false,
    })
}
