//! What must hold in fair weather: tasks start in order, and no slot idles while a task fits it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use proofmill_pipeline::task::{Failure, Id, Priority};
use tokio::time::Instant;

use super::facts::{Facts, Run, TaskFacts, Worker};
use super::plan::Plan;
use super::site::{Sight, Site};

/// Enough for a few messages and writes, and to stop an idle prover.
pub(super) const LATENCY: Duration = Duration::from_millis(150);

/// Checks a run that began [`LATENCY`] ago: no earlier task that still waits could have had its place.
pub(super) fn check_order(plan: &Plan, facts: &Facts, run: &Run) -> Result<(), String> {
    let (Run { place, start, .. }, since) = (run, run.start - LATENCY);
    let is_trial = place.workers().any(|worker| !facts.is_trusted_since(worker, since));
    let Some((id, priority)) = run.task.filter(|_| facts.was_fair_at(since) && !is_trial) else {
        return Ok(());
    };
    // The scheduler may not have known of an end just before, unless that made the room.
    let made_room = |other: &Run| {
        other.end.is_some_and(|end| end <= *start)
            && place.workers().any(|worker| !worker.has_room(plan, [&other.place].into_iter()))
    };
    let others = facts.runs_since(since).filter(|it| !std::ptr::eq(*it, run) && !made_room(it));
    for (earlier, task) in waiting(plan, facts, since).filter(|(_, it)| it.priority < priority) {
        let is_alike = task.stage == place.stage && !has_failed_on(plan, task, place.host);
        if is_alike || could_start(plan, facts, (task, place.host), others.clone(), since) {
            return Err(format!(
                "guarantee 2: {id} at {priority:?} started in {place:?} before {earlier} at {:?}, \
                 of stage {}",
                task.priority, task.stage
            ));
        }
    }
    Ok(())
}

/// Checks the last [`LATENCY`]. Each stage that is ahead in line may keep room on one host.
pub(super) fn check_idle_slots(site: &Site, facts: &Facts) -> Result<(), String> {
    let (plan, since) = (&site.plan, Instant::now() - LATENCY);
    if !facts.was_fair_at(since) {
        return Ok(());
    }
    // Tasks that have never failed are alike, so the first of each stage stands for them.
    let mut line: Vec<_> = waiting(plan, facts, since).collect();
    line.sort_by_key(|(_, task)| task.priority);
    let mut stages = BTreeSet::new();
    line.retain(|(_, task)| !task.failures.is_empty() || stages.insert(task.stage));
    let mut runs = BTreeMap::<_, Vec<_>>::new();
    facts.runs_since(since).for_each(|run| runs.entry(run.place.host).or_default().push(run));
    for (id, task) in line {
        let has_room = |host: &usize| {
            let others = runs.get(host).into_iter().flatten().copied();
            could_start(plan, facts, (task, *host), others, since)
        };
        let idle: Vec<_> = (0..plan.hosts.len()).filter(has_room).collect();
        if idle.is_empty() {
            continue;
        }
        let mut ahead = stages_ahead(facts, task.priority, since);
        ahead.retain(|&it| {
            it != task.stage && plan.stages[it].gpus > 0 && plan.stages[task.stage].gpus > 0
        });
        let may_be_reserved = |&host: &usize| {
            ahead.iter().any(|&it| Worker::all(plan, host, it).count() >= plan.stages[it].gpus)
        };
        if idle.len() > ahead.len() || !idle.iter().all(may_be_reserved) {
            let TaskFacts { stage, priority, .. } = task;
            return Err(format!(
                "a slot idles on hosts {idle:?} while {id} at {priority:?} waits for stage {stage}"
            ));
        }
        site.saw(Sight::Reservation);
    }
    Ok(())
}

/// The tasks that have waited for nothing but a slot since `since`.
fn waiting<'a>(
    plan: &Plan,
    facts: &'a Facts,
    since: Instant,
) -> impl Iterator<Item = (Id, &'a TaskFacts)> + use<'a> {
    let is_open = |stage: usize| {
        let in_flight = facts.runs_since(since).filter(|run| run.place.stage == stage);
        plan.stages[stage].max_in_flight.is_none_or(|it| in_flight.count() < it.get() as usize)
    };
    let open: Vec<_> = (0..plan.stages.len()).map(is_open).collect();
    let tasks = facts.tasks.iter().map(|(&id, task)| (id, task));
    tasks.filter(move |(_, task)| open[task.stage] && task.ready_at.is_some_and(|at| at <= since))
}

/// The stages in which a task ahead of `priority` has waited at some time since `since`.
fn stages_ahead(facts: &Facts, priority: Priority, since: Instant) -> BTreeSet<usize> {
    let ready = facts.tasks.values().filter(|task| task.ready_at.is_some());
    let started = facts.runs_since(since).filter(|run| run.start >= since);
    let started = started.filter_map(|run| Some((run.place.stage, run.task?.1)));
    let all = ready.map(|task| (task.stage, task.priority)).chain(started);
    all.filter(|&(_, it)| it < priority).map(|(stage, _)| stage).collect()
}

/// Whether a host that the scheduler must offer to the task has had room for it beside `others`.
fn could_start<'a>(
    plan: &Plan,
    facts: &Facts,
    (task, host): (&TaskFacts, usize),
    others: impl Iterator<Item = &'a Run> + Clone,
    since: Instant,
) -> bool {
    let is_free = |worker: &Worker| {
        worker.has_room(plan, others.clone().map(|run| &run.place))
            && facts.is_trusted_since(*worker, since)
    };
    facts.hosts[&host].ready.get(&task.stage).is_some_and(|&at| at <= since)
        && !has_failed_on(plan, task, host)
        && Worker::all(plan, host, task.stage).filter(is_free).count()
            >= plan.stages[task.stage].gpus.max(1)
}

fn has_failed_on(plan: &Plan, task: &TaskFacts, host: usize) -> bool {
    let mut failures = task.failures.iter().filter(|it| it.failure != Failure::HostLost);
    failures.any(|it| it.host == plan.hosts[host].name)
}
