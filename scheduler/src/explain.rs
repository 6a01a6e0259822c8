//! Asking the scheduler's own rules why a task waits, from a look at the ledger.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use proofmill_ledger::Backpressure;
use proofmill_ledger::membership::Member;
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::{Id, Task};
use proofmill_store::Key;
use serde::Deserialize;

use crate::entry::TaskEntry;
use crate::fleet::Candidate;
use crate::host::Host;
use crate::host_info::HostInfo;
use crate::host_model::HostModel;
use crate::lanes::{Eligible, Gate};
use crate::quarantine::QuarantinedWorker;
use crate::recoveries::Recovery;
use crate::retry::may_take;
use crate::state::{NextAction, State};

/// Why a task that is ready has not started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wait {
    /// No live host takes its lane.
    NoHost,
    /// Every host that fits has given its result, and the stage wants more.
    AnotherResult,
    /// It has failed too often, and is about to be made dead.
    GivingUp,
    /// Its output queue is full.
    Backpressure,
    /// Its pause after a failure has this long to go.
    Backoff(Duration),
    /// Its stage runs as many tasks as it may.
    MaxInFlight(NonZeroU32),
    /// It is kept for the workers that have not failed it.
    UntriedWorker,
    /// Only room is lacking.
    Slot,
}

/// A scheduler's state, as far as the ledger shows it. It needs no scheduler to be up.
pub struct Explainer {
    state: State,
    now: Instant,
}

impl Explainer {
    /// `tasks` are those of the stages, each with the time since it was written.
    pub fn new<'a>(
        pipeline: &Pipeline,
        members: &[Member],
        quarantined: &[QuarantinedWorker],
        pressure: Backpressure,
        tasks: impl Iterator<Item = (&'a Key, &'a Task, Duration)>,
        now: Instant,
    ) -> Self {
        let mut state = State { delivery: pipeline.delivery, ..State::default() };
        state.view.pressure = pressure;
        let fleet = members.iter().map(|member| (member.holder.incarnation, member.clone()));
        state.fleet.set_members(std::sync::Arc::new(fleet.collect()));
        for Member { holder, offer, .. } in members {
            // A collector has none, and that of another version may not be readable.
            let Ok(info) = HostInfo::deserialize(&offer.advert) else { continue };
            let (classes, mut model) = (info.classes.clone(), HostModel::from(info));
            model.add_lanes(pipeline, &classes, |_| None);
            model.open_lanes(pipeline, |_| true);
            for lane in &mut model.lanes {
                let is_offered = offer.serves(&lane.stage, &lane.name);
                (lane.coming, lane.open) = (lane.open && !is_offered, is_offered);
            }
            let host = Host::new(holder.host.clone(), model, &mut state.lanes, now);
            state.add_host(holder.incarnation, host, now);
        }
        quarantined.iter().for_each(|record| state.fleet.quarantines.insert(record.clone(), now));
        state.catch_up(now);
        for (key, task, age) in tasks {
            let (lane, seen) = (state.lanes.open(&key.reader, &key.lane), now.checked_sub(age));
            let entry = TaskEntry::new(lane, task, 0, seen.unwrap_or(now));
            let before = state.view.tasks.set(key.id, Some(entry));
            state.view.reindex(key.id, before.as_ref(), &mut state.lanes);
        }
        Self { state, now }
    }

    /// `None` for a task that it was not given.
    pub fn why(&self, id: Id) -> Option<Wait> {
        let State { view, lanes, fleet, .. } = &self.state;
        let task = view.task(id)?;
        let workers = || fleet.workers(task.lane, &lanes[task.lane]);
        let is_new_to_it = |worker: Candidate| may_take(task, Eligible::All, worker);
        let gate = lanes.gate(task.lane, task.priority.block, &view.pressure);
        Some(match (self.state.next_action(id, task, 0, self.now), gate) {
            (NextAction::Recover(Recovery::GiveUp(_)), _) => Wait::GivingUp,
            _ if workers().next().is_none() => Wait::NoHost,
            _ if !workers().any(is_new_to_it) => Wait::AnotherResult,
            (_, Some(Gate::Backpressure)) => Wait::Backpressure,
            (NextAction::At(due), _) => Wait::Backoff(due - self.now),
            (_, Some(Gate::MaxInFlight(limit))) => Wait::MaxInFlight(limit),
            (NextAction::Start(eligible, _), _)
                if workers().any(|it| is_new_to_it(it) && !may_take(task, eligible, it)) =>
            {
                Wait::UntriedWorker
            }
            _ => Wait::Slot,
        })
    }
}
