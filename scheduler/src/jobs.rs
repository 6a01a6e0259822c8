//! Which host works on which task, from its assignment until the watch has shown its end.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use proofmill_pipeline::task::Id;
use proofmill_store::Revision;

use crate::agent_map::AgentMap;
use crate::entry::{Settling, TaskEntry};

/// Until a task of the lane has been seen to end, those that began first are expected to end first.
const UNKNOWN_DURATION: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Job {
    /// `None` for a task that the watch has not shown.
    pub lane: Option<usize>,
    pub assigned_at: Revision,
    pub phase: JobPhase,
    /// Whether it tests a distrusted worker.
    pub trial: bool,
    pub since: Instant,
    expected_end: Instant,
}

pub(crate) enum JobPhase {
    /// No report has confirmed it yet.
    Sent {
        serial: u64,
        deadline: Instant,
        devices: Vec<usize>,
    },
    Running,
    Storing,
    Ended {
        settling: Settling,
        holds_slot: bool,
    },
}

impl Job {
    pub(crate) fn has_slot(&self) -> bool {
        matches!(self.phase, JobPhase::Sent { .. } | JobPhase::Running)
    }

    /// Whether its claim is still to be expected in the watch.
    pub(crate) fn is_unclaimed(&self, agent: Id, task: &TaskEntry) -> bool {
        let is_beside_others =
            || task.is_running() && task.owners().all(|it| it.incarnation != agent);
        task.revision == self.assigned_at || (self.has_slot() && is_beside_others())
    }
}

/// Agents are known by their incarnations.
#[derive(Default)]
pub(crate) struct Jobs {
    by_agent: AgentMap<BTreeMap<Id, Job>>,
    by_task: BTreeSet<(Id, Id)>,
    /// By lane, when each agent is expected to end each task that has a slot.
    ends: BTreeMap<usize, BTreeSet<(Instant, Id, Id)>>,
    /// How long the last task of each lane took: on each agent, and anywhere.
    took_on: AgentMap<BTreeMap<usize, Duration>>,
    took: BTreeMap<usize, Duration>,
}

impl Jobs {
    pub(crate) fn get(&self, agent: Id, task: Id) -> Option<&Job> {
        self.by_agent.get(&agent)?.get(&task)
    }

    pub(crate) fn of_agent(&self, agent: Id) -> impl Iterator<Item = (Id, &Job)> {
        self.by_agent.get(&agent).into_iter().flatten().map(|(&task, job)| (task, job))
    }

    pub(crate) fn of_task(&self, task: Id) -> impl Iterator<Item = (Id, &Job)> {
        let agents = self.by_task.range((task, Id::MIN)..).take_while(move |it| it.0 == task);
        agents.filter_map(move |&(_, agent)| Some((agent, self.get(agent, task)?)))
    }

    /// Whether an agent must wait for the successors of a task to come into sight.
    pub(crate) fn holds_slot(&self, agent: Id) -> bool {
        let holds = |job: &Job| matches!(job.phase, JobPhase::Ended { holds_slot: true, .. });
        self.of_agent(agent).any(|(_, job)| holds(job))
    }

    pub(crate) fn last_duration(&self, lane: usize) -> Option<Duration> {
        self.took.get(&lane).copied()
    }

    /// The agents of a lane's jobs, by when they are expected to end. The overdue come last.
    pub(crate) fn next_to_end(&self, lane: usize, now: Instant) -> impl Iterator<Item = Id> {
        let slack = self.last_duration(lane).unwrap_or_default() / 10;
        let due = (now.checked_sub(slack).unwrap_or(now), Id::MIN, Id::MIN);
        let ends = self.ends.get(&lane).into_iter();
        ends.flat_map(move |ends| ends.range(due..).chain(ends.range(..due))).map(|it| it.1)
    }

    /// Adds a job, or takes it to another phase.
    pub(crate) fn set(
        &mut self,
        (agent, task): (Id, Id),
        (lane, assigned_at): (Option<usize>, Revision),
        phase: JobPhase,
        now: Instant,
    ) -> &mut Job {
        let before = self.remove(agent, task).filter(|job| job.assigned_at == assigned_at);
        let (since, expected_end) = match &before {
            Some(job) => (job.since, job.expected_end),
            None => (now, now + lane.map_or(UNKNOWN_DURATION, |it| self.duration(agent, it))),
        };
        let trial = before.as_ref().is_some_and(|job| job.trial);
        let job = Job { lane, assigned_at, phase, trial, since, expected_end };
        let is_proved = match job.phase {
            JobPhase::Ended { settling, holds_slot } => holds_slot && settling.is_removal(),
            _ => matches!(job.phase, JobPhase::Storing),
        };
        match lane {
            Some(lane) if job.has_slot() => {
                self.ends.entry(lane).or_default().insert((expected_end, agent, task));
            }
            Some(lane) if before.is_some_and(|it| it.has_slot()) && is_proved => {
                self.took_on.entry(agent).or_default().insert(lane, now - since);
                self.took.insert(lane, now - since);
            }
            _ => {}
        }
        self.by_task.insert((task, agent));
        self.by_agent.entry(agent).or_default().entry(task).insert_entry(job).into_mut()
    }

    pub(crate) fn remove(&mut self, agent: Id, task: Id) -> Option<Job> {
        let job = self.by_agent.get_mut(&agent)?.remove(&task)?;
        self.by_task.remove(&(task, agent));
        if let Some(ends) = job.lane.and_then(|lane| self.ends.get_mut(&lane)) {
            ends.remove(&(job.expected_end, agent, task));
        }
        Some(job)
    }

    /// Forgets an agent, and gives the tasks that it had.
    pub(crate) fn forget(&mut self, agent: Id) -> Vec<Id> {
        let tasks: Vec<_> = self.of_agent(agent).map(|(task, _)| task).collect();
        tasks.iter().for_each(|&task| drop(self.remove(agent, task)));
        self.by_agent.remove(&agent);
        self.took_on.remove(&agent);
        tasks
    }

    fn duration(&self, agent: Id, lane: usize) -> Duration {
        let own = self.took_on.get(&agent).and_then(|took| took.get(&lane).copied());
        own.or(self.last_duration(lane)).unwrap_or(UNKNOWN_DURATION)
    }
}
