//! What must hold at every start, in any weather: the budget of each card, and `max_in_flight`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::facts::{Facts, Run, Worker};
use super::site::{Sight, Site};

/// A process may stall for so long between taking a permit and starting its prover.
const LONGEST_STALL: Duration = Duration::from_secs(15);

pub(super) fn check_start(site: &Site, facts: &Facts, run: &Run) -> Result<(), String> {
    check_room(site, facts, run)?;
    check_max_in_flight(site, facts, run)
}

fn check_room(site: &Site, facts: &Facts, Run { place, start, .. }: &Run) -> Result<(), String> {
    let plan = &site.plan;
    let idle = facts.hosts[&place.host].idle_provers.values().filter(|it| !it.cards.is_empty());
    let others = facts.runs_since(*start).map(|run| &run.place).chain(idle);
    let others: Vec<_> = others.filter(|it| it.host == place.host).collect();
    if others.iter().any(|it| it.cards.iter().any(|card| place.cards.contains(card))) {
        site.saw(Sight::SharedCard);
    }
    let fits = |worker: Worker| {
        Worker::all(plan, place.host, place.stage).any(|it| it == worker)
            && worker.has_room(plan, others.iter().copied())
    };
    match place.cards.len() == plan.stages[place.stage].gpus && place.workers().all(fits) {
        true => Ok(()),
        false => Err(format!("guarantee 6: {place:?} is beyond the budget, beside {others:?}")),
    }
}

/// A host that was taken for dead has lost its permits, and nothing can stop its provers.
fn check_max_in_flight(site: &Site, facts: &Facts, run: &Run) -> Result<(), String> {
    let stage = &site.plan.stages[run.place.stage];
    let Some(limit) = stage.max_in_flight else { return Ok(()) };
    let counts = |it: &&Run| {
        let lost_at = facts.hosts[&it.place.host].lost_at;
        it.place.stage == run.place.stage && lost_at.is_none_or(|at| at + LONGEST_STALL < it.start)
    };
    let runs = facts.runs_since(run.start).chain([run]).filter(counts);
    let tasks: BTreeSet<_> = runs.filter_map(|it| it.task).map(|(id, _)| id).collect();
    if tasks.len() == limit.get() as usize && site.world.routes().has_two_schedulers() {
        site.saw(Sight::TwoSchedulersUnderALimit);
    }
    match tasks.len() <= limit.get() as usize {
        true => Ok(()),
        false => Err(format!("`{}` runs {tasks:?}, beyond its max_in_flight", stage.name)),
    }
}
