//! Whose fault a task's failures are, and so whether it is tried again, and where.

use proofmill_pipeline::task::Id;

use crate::entry::{Cause, Failed, TaskEntry};
use crate::fleet::{Candidate, FleetView};
use crate::lanes::{Eligible, Lane};

/// Spot machines go in numbers. An input that brings hosts down must not go on to bring down all.
const FREE_LOST_HOSTS: u32 = 5;
/// In a large fleet, so many workers that have proved something else since are proof enough.
const CONCLUSIVE: u32 = 16;
/// Beyond `max_attempts`. It bounds the search in a large fleet that has nothing else to prove.
const MOST_EXTRA_ATTEMPTS: u32 = 128;

pub(crate) enum Verdict {
    GiveUp,
    /// `first` may take it once its backoff is over, and `later` a lease after that.
    Retry {
        first: Eligible,
        later: Eligible,
    },
}

/// For a task that waits.
pub(crate) fn judge(
    id: Id,
    task: &TaskEntry,
    lane: &Lane,
    fleet: &FleetView,
    max_attempts: u32,
) -> Verdict {
    let (failures, failed) = (task.failures(), task.priority.failed.0);
    if failures.is_empty() {
        return Verdict::Retry { first: Eligible::All, later: Eligible::All };
    }
    let of = |cause| failures.iter().filter(move |failure| failure.cause == cause);
    // A host that is lost twice under one task points at the task.
    let is_lost_once =
        |it: &&Failed| of(Cause::HostLost).filter(|by| by.host == it.host).count() == 1;
    let by_chance = FREE_LOST_HOSTS.min(of(Cause::HostLost).filter(is_lost_once).count() as u32);
    let own = (of(Cause::HostLost).count() + of(Cause::Task).count()) as u32 - by_chance;

    let (mut counted, mut confirmed) = (failed - by_chance, 0);
    for failure in of(Cause::Prover) {
        let agent = fleet.named(&failure.host);
        let workers =
            || agent.into_iter().flat_map(|agent| gpus(failure).map(move |it| (agent, it)));
        let has_proved_nothing_since = |(agent, gpu)| {
            let failing = fleet.hosts.get(&agent).and_then(|host| host.failing(&lane.stage, gpu));
            failing.is_some_and(|failing| failing.tasks.contains(&id))
        };
        if workers().any(|(agent, gpu)| fleet.standing(agent, &lane.stage, gpu) > lane.trusted) {
            counted -= 1;
        } else if !workers().any(has_proved_nothing_since) {
            confirmed += 1;
        }
    }

    let has_worker = |eligible| {
        let picks = |it: Candidate| it.standing <= lane.trusted && may_take(task, eligible, it);
        fleet.can_run((task.lane, lane), picks)
    };
    let narrowest =
        [Eligible::OtherHosts, Eligible::OtherWorkers].into_iter().find(|&it| has_worker(it));
    if own >= max_attempts
        || confirmed >= CONCLUSIVE.max(max_attempts)
        || failed >= max_attempts.saturating_add(MOST_EXTRA_ATTEMPTS)
        || (narrowest.is_none() && counted >= max_attempts)
    {
        return Verdict::GiveUp;
    }
    // The last attempt is for a worker that has yet to try, while there is one.
    let is_last = narrowest.is_some() && counted + 1 >= max_attempts;
    let later = if is_last { Eligible::OtherWorkers } else { Eligible::All };
    Verdict::Retry { first: narrowest.unwrap_or(Eligible::All), later }
}

/// Whether it has failed on a live host that does not report here, and so may have untried GPUs.
pub(crate) fn has_failed_on_unknown_gpus(task: &TaskEntry, fleet: &FleetView) -> bool {
    let on_gpus = task.failures().iter().filter(|it| !it.gpus.is_empty());
    on_gpus.filter_map(|it| fleet.named(&it.host)).any(|agent| !fleet.hosts.contains_key(&agent))
}

/// Each of a task's runs is on a host of its own.
pub(crate) fn may_take(task: &TaskEntry, eligible: Eligible, worker: Candidate) -> bool {
    let is_on_host = |it: &&Failed| it.cause != Cause::HostLost && it.host == worker.host;
    let mut on_host = task.failures().iter().filter(is_on_host);
    let has_failed = match eligible {
        Eligible::All => false,
        Eligible::OtherHosts => on_host.next().is_some(),
        Eligible::OtherWorkers => {
            on_host.any(|it| worker.gpu.is_none() || gpus(it).any(|gpu| gpu == worker.gpu))
        }
    };
    !has_failed && task.taken_by().all(|host| host != worker.host)
}

fn gpus(failure: &Failed) -> impl Iterator<Item = Option<&str>> {
    failure.gpus.iter().map(|gpu| Some(&**gpu)).chain(failure.gpus.is_empty().then_some(None))
}
