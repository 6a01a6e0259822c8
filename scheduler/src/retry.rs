//! Whose fault a task's failures are, and so whether it is tried again, and where.

use proofmill_pipeline::task::Id;

use crate::entry::{Cause, Failed, TaskEntry};
use crate::fleet::{Candidate, FleetView};
use crate::host::Host;
use crate::lanes::{Eligible, Lane, Standing};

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

/// A task's failures, by how far they are its own.
#[derive(Default)]
struct Tally {
    /// Those that no other worker would be spared: lost hosts beyond chance, and a missing input.
    certain: u32,
    /// Those on trusted workers that have proved something else since.
    confirmed: u32,
    /// All but hosts that were lost by chance, and the failures of distrusted workers.
    counted: u32,
}

impl Tally {
    fn of(id: Id, task: &TaskEntry, lane: &Lane, fleet: &FleetView) -> Self {
        let (mut tally, mut lost) =
            (Self { counted: task.priority.failed.0, ..Self::default() }, 0);
        for failure in task.failures() {
            let agent = fleet.named(&failure.host).into_iter();
            let mut workers = agent.flat_map(|agent| gpus(failure).map(move |gpu| (agent, gpu)));
            let is_distrusted =
                |(agent, gpu)| fleet.standing(agent, &lane.stage, gpu) > lane.trusted;
            let has_proved_nothing_since = |(agent, gpu)| {
                let failing = fleet.hosts.get(&agent).and_then(|it| it.failing(&lane.stage, gpu));
                failing.is_some_and(|failing| failing.tasks.contains(&id))
            };
            lost += u32::from(failure.cause == Cause::HostLost);
            match failure.cause {
                Cause::HostLost if lost <= FREE_LOST_HOSTS => tally.counted -= 1,
                Cause::HostLost | Cause::Task => tally.certain += 1,
                Cause::Prover if workers.clone().any(is_distrusted) => tally.counted -= 1,
                Cause::Prover => {
                    tally.confirmed += u32::from(!workers.any(has_proved_nothing_since))
                }
            }
        }
        tally
    }
}

/// For a task that waits.
pub(crate) fn judge(
    id: Id,
    task: &TaskEntry,
    lane: &Lane,
    fleet: &FleetView,
    max_attempts: u32,
) -> Verdict {
    if task.failures().is_empty() {
        return Verdict::Retry { first: Eligible::All, later: Eligible::All };
    }
    let Tally { certain, confirmed, counted } = Tally::of(id, task, lane, fleet);
    let has_worker = |&eligible: &Eligible| {
        let picks = |it: Candidate| it.standing <= lane.trusted && may_take(task, eligible, it);
        fleet.can_run((task.lane, lane), picks)
    };
    let untried = [Eligible::OtherHosts, Eligible::OtherWorkers].into_iter().find(has_worker);
    // The host with the new prover may still be fetching its keys.
    let is_awaited = |host: &Host| {
        let whole = Candidate { host: &host.name, gpu: None, standing: Standing::Sound };
        host.coming.contains(&task.lane) && may_take(task, Eligible::OtherHosts, whole)
    };
    let is_used_up = untried.is_none() && counted >= max_attempts;
    if certain >= max_attempts
        || confirmed >= CONCLUSIVE.max(max_attempts)
        || task.priority.failed.0 >= max_attempts.saturating_add(MOST_EXTRA_ATTEMPTS)
        || (is_used_up && !fleet.hosts.values().any(is_awaited))
    {
        return Verdict::GiveUp;
    }
    // The last attempt is for a worker that has yet to try, while there is one.
    let is_last = is_used_up || (untried.is_some() && counted + 1 >= max_attempts);
    let later = if is_last { Eligible::OtherWorkers } else { Eligible::All };
    Verdict::Retry { first: untried.unwrap_or(later), later }
}

/// Whether it has failed on a live host that does not report here, whose workers may be at fault.
pub(crate) fn has_failed_on_unknown_workers(task: &TaskEntry, fleet: &FleetView) -> bool {
    let of_provers = task.failures().iter().filter(|it| it.cause == Cause::Prover);
    of_provers.filter_map(|it| fleet.named(&it.host)).any(|agent| !fleet.hosts.contains_key(&agent))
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

fn gpus(failure: &Failed) -> impl Iterator<Item = Option<&str>> + Clone {
    failure.gpus.iter().map(|gpu| Some(&**gpu)).chain(failure.gpus.is_empty().then_some(None))
}
