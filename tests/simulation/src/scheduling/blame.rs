//! Whose fault: a task dies only of its own, and a bad worker is found out.

use std::time::Duration;

use proofmill_pipeline::task::{FailedAttempt, Failure, Id};
use tokio::time::Instant;

use super::facts::{DOUBTFUL, Facts, Place, TaskFacts, Worker, WorkerFacts};
use super::plan::{Plan, is_bad};
use super::site::Site;

/// By then the scheduler knows what has become of a worker, even in a storm.
const SURELY_KNOWN: Duration = Duration::from_secs(10);
/// So many workers that fail a task are proof enough.
const CONCLUSIVE: usize = 16;
/// The losses of hosts that are put down to chance.
const FREE_LOST_HOSTS: usize = 5;
const MAX_ATTEMPTS: usize = 3;
/// An agent remembers at least so many of the first tasks that a worker failed.
const REMEMBERED: usize = 8;
const ENOUGH_EVIDENCE: usize = 3;
const TIME_TO_QUARANTINE: Duration = Duration::from_secs(1);

pub(super) fn note_failure(facts: &mut Facts, place: &Place, task: Id) {
    let is_fair = facts.was_fair_at(Instant::now());
    for worker in place.workers() {
        let WorkerFacts { failed, evidence, .. } = facts.workers.entry(worker).or_default();
        if failed.insert(task) && failed.len() <= REMEMBERED && is_fair {
            evidence.insert(task, None);
        }
    }
}

pub(super) fn note_proof(facts: &mut Facts, place: &Place, task: Id) {
    let now = Instant::now();
    for worker in place.workers() {
        let known = facts.workers.entry(worker).or_default();
        let cleared_at = (known.failed.len() >= DOUBTFUL).then_some(now).or(known.cleared_at);
        *known = WorkerFacts { cleared_at, ..WorkerFacts::default() };
    }
    for known in facts.workers.values_mut() {
        known.evidence.entry(task).and_modify(|proved_at| *proved_at = Some(now));
    }
}

/// No task dies while a sound worker that fits has yet to try it.
pub(super) fn check_death(
    plan: &Plan,
    facts: &Facts,
    id: Id,
    task: &TaskFacts,
) -> Result<(), String> {
    let (lost, failed): (Vec<_>, Vec<_>) =
        task.failures.iter().partition(|it| it.failure == Failure::HostLost);
    let brings_hosts_down = lost.len() >= FREE_LOST_HOSTS + MAX_ATTEMPTS;
    if brings_hosts_down || (is_bad(task.priority.block) && failed.len() >= CONCLUSIVE) {
        return Ok(());
    }
    let since =
        Instant::now() - if facts.fair_since.is_some() { TIME_TO_QUARANTINE } else { SURELY_KNOWN };
    // A scheduler takes a host that does not report to it for one worker.
    let has_racers = facts.has_racers;
    for (&host, known) in &facts.hosts {
        let hardware = &plan.hosts[host];
        let is_untried = |worker: &Worker| {
            let is_its_own = |it: &&FailedAttempt| {
                it.host == hardware.name
                    && (has_racers
                        || worker.card.is_none_or(|card| it.gpus.contains(&hardware.uuid(card))))
            };
            !failed.iter().any(is_its_own) && facts.is_trusted_since(*worker, since)
        };
        let untried: Vec<_> = Worker::all(plan, host, task.stage).filter(is_untried).collect();
        if known.offers.get(&task.stage).is_some_and(|&at| at <= since)
            && untried.len() >= plan.stages[task.stage].gpus.max(1)
        {
            return Err(format!("task {id} is dead, and {untried:?} had yet to try it"));
        }
    }
    Ok(())
}

/// A bad worker is quarantined once others have proved a few of the tasks that it failed.
pub(super) fn check_quarantines(site: &Site, facts: &Facts) -> Result<(), String> {
    for (&worker, WorkerFacts { evidence, .. }) in &facts.workers {
        let proved = evidence.values().flatten().filter(|at| at.elapsed() > TIME_TO_QUARANTINE);
        if proved.count() >= ENOUGH_EVIDENCE
            && site.is_broken(worker.host, worker.card)
            && !facts.is_quarantined(worker)
        {
            return Err(format!("the bad {worker:?} is not quarantined, after {evidence:?}"));
        }
    }
    Ok(())
}

/// The quarantined workers that could prove a task now, and that a backlog would give a trial.
pub(super) fn wrongly_quarantined(site: &Site) -> Vec<Worker> {
    let is_good = |it: &Worker| !site.is_broken(it.host, it.card);
    let could_prove = |worker: &Worker| {
        let stage = &site.plan.stages[worker.stage];
        let good = Worker::all(&site.plan, worker.host, worker.stage).filter(is_good);
        is_good(worker) && good.count() >= stage.gpus && stage.max_in_flight.is_none()
    };
    site.facts().quarantined.values().copied().filter(could_prove).collect()
}
