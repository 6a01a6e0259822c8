//! Telling a busy host its next task ahead of time.
//!
//! Only the front of a line is staged, on the host that is expected to have room first. Whichever
//! host ends first then still starts the first task, so the order is kept.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use proofmill_pipeline::task::Id;
use proofmill_store::Revision;

use crate::outbox::Outbox;
use crate::planner::assignment;
use crate::protocol::Assignment;
use crate::state::State;

const MOST_STAGED: usize = 4;
/// Where hosts end tasks closer together than this, two would often go for the same one.
const SHORTEST_TURN: Duration = Duration::from_millis(20);
const MISSES_TO_STOP_PREFETCH: u32 = 2;

#[derive(Default)]
pub(crate) struct Staging {
    /// What each agent was last told.
    staged: BTreeMap<Id, Vec<Staged>>,
    /// Those that are to be told again.
    doubted: BTreeSet<Id>,
    /// By lane, how often of late a staged task started on another host.
    misses: BTreeMap<usize, u32>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Staged {
    task: Id,
    lane: usize,
    revision: Revision,
}

impl Staging {
    /// Compares what an agent says that it would start with what it was told.
    pub(crate) fn audit(&mut self, agent: Id, next: &[Id]) {
        if !self.staged.get(&agent).into_iter().flatten().map(|it| &it.task).eq(next) {
            self.doubted.insert(agent);
        }
    }

    pub(crate) fn update(&mut self, state: &State, outbox: &mut Outbox, now: Instant) {
        let wanted = wanted(state, now);
        let mut to_tell = std::mem::take(&mut self.doubted);
        let mut before = std::mem::take(&mut self.staged);
        for (&agent, staged) in &mut before {
            // An agent forgets by itself what it has started.
            staged.retain(|&Staged { task, lane, .. }| {
                let starter = state.jobs.of_task(task).next().map(|(starter, _)| starter);
                let misses = self.misses.entry(lane).or_default();
                match starter {
                    Some(starter) if starter == agent => *misses = misses.saturating_sub(1),
                    Some(_) => *misses = (*misses + 1).min(MISSES_TO_STOP_PREFETCH + 1),
                    None => {}
                }
                starter != Some(agent)
            });
        }
        before.retain(|_, staged| !staged.is_empty());
        to_tell.extend(
            before.keys().chain(wanted.keys()).filter(|it| before.get(it) != wanted.get(it)),
        );
        for agent in to_tell.into_iter().filter(|agent| state.fleet.hosts.contains_key(agent)) {
            let next = wanted.get(&agent).into_iter().flatten().filter_map(|staged| {
                let misses = self.misses.get(&staged.lane).copied().unwrap_or(0);
                let prefetch = misses < MISSES_TO_STOP_PREFETCH;
                Some(Assignment { prefetch, ..assignment(state, staged.task)? })
            });
            outbox.to(agent).next = Some(next.collect());
        }
        self.staged = wanted;
    }
}

fn wanted(state: &State, now: Instant) -> BTreeMap<Id, Vec<Staged>> {
    let State { lanes, view, fleet, jobs, .. } = state;
    let heads = lanes.served.iter().filter_map(|&lane| Some((*lanes[lane].line.first()?, lane)));
    let mut wanted = BTreeMap::new();
    for (_, index) in heads.clone() {
        let (lane, mut ending) =
            (&lanes[index], jobs.next_to_end(index, now).take(MOST_STAGED).peekable());
        let Some(&agent) = ending.peek() else { continue };
        let Some(host) = fleet.hosts.get(&agent).filter(|host| host.failing.is_empty()) else {
            continue;
        };
        let turn = jobs.last_duration(index).map(|took| took / lane.running.len().max(1) as u32);
        let is_crowded = fleet.hosts.len() > 1 && turn.is_some_and(|turn| turn < SHORTEST_TURN);
        let is_simple =
            lane.rules.as_ref().is_some_and(|it| it.max_in_flight.is_none() && it.copies == 1);
        let goes_on = host.lanes.get(&index).is_none_or(|&own| host.model.lanes[own].goes_on_here);
        if is_crowded || !is_simple || goes_on {
            continue;
        }
        let rivals =
            heads.clone().filter(|(_, other)| *other != index && host.lanes.contains_key(other));
        let first_rival = rivals.map(|(head, _)| head).min();
        let front = lane.line.iter().zip(ending.take_while(|&other| other == agent));
        let staged = front.map_while(|(&(priority, id), _)| {
            let task = view
                .task(id)
                .filter(|task| task.detail.is_none() && !host.faulted.contains(&id))?;
            let is_first = first_rival.is_none_or(|rival| (priority, id) < rival);
            (is_first && lanes.gate(index, priority.block, &view.pressure).is_none())
                .then_some(Staged { task: id, lane: index, revision: task.revision })
        });
        let staged: Vec<_> = staged.collect();
        wanted.extend((!staged.is_empty()).then_some((agent, staged)));
    }
    wanted
}
