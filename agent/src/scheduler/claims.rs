//! Choosing what to start: the first task in line that there is room for, across all stages.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::Failure::{BadInput, GpuFault, Xid};
use proofmill_pipeline::task::{AttemptResult, Id};
use proofmill_store::Entry;
use tokio::time::Instant;

use super::action::Action;
use super::entry::TaskEntry;
use super::fleet::FleetView;
use super::jobs::Jobs;
use super::lanes::{Lane, Lanes, OrderKey};
use super::throttle::{CircuitBreaker, ClaimSpread};
use super::view::View;
use crate::slots::{Placement, Reserved, Slots};

/// The most that a task loses if the agent with the first try is far away, dead, or busy out of sight.
const FIRST_TRY: Duration = Duration::from_millis(20);

pub(super) struct Claimer {
    /// By the stage's place in the pipeline. Empty on a host that never slows a stage.
    breakers: Vec<CircuitBreaker>,
    pub spread: ClaimSpread,
    /// The task that waits alone, and when this agent may go for it.
    lone: Option<(Id, Instant)>,
}

impl Claimer {
    pub(super) fn new(breakers: usize) -> Self {
        let breakers = (0..breakers).map(|_| CircuitBreaker::default()).collect();
        Self { breakers, spread: ClaimSpread::default(), lone: None }
    }

    /// When each of its pauses ends.
    pub(super) fn pauses(&self) -> impl Iterator<Item = Instant> {
        let lone = self.lone.map(|(_, until)| until);
        self.breakers.iter().filter_map(CircuitBreaker::until).chain(lone)
    }

    pub(super) fn on_attempt(
        &mut self,
        task: Id,
        (stage, name): (usize, &str),
        result: &AttemptResult<()>,
        fleet: &FleetView,
        now: Instant,
    ) {
        self.spread.won();
        let Some(breaker) = self.breakers.get_mut(stage) else { return };
        match result {
            AttemptResult::Proved(()) => *breaker = CircuitBreaker::default(),
            // The host is not to blame for these.
            AttemptResult::Stopped | AttemptResult::Failed { retry: false, .. } => {}
            AttemptResult::Failed { failure: GpuFault(_) | Xid(_) | BadInput(_), .. } => {}
            AttemptResult::Failed { .. } => {
                let alone = !fleet.others().any(|other| other.offer.lanes.contains_key(name));
                if let Some(pause) = breaker.failed(task, alone, now) {
                    tracing::warn!(
                        stage = name,
                        "every task fails on this host, so it waits {pause:?} and then tries only one"
                    );
                }
            }
        }
    }

    /// Whether the only task that waits is another agent's to try first, so that an idle fleet does not
    /// all race for it. With two waiting nobody yields, so the wait never lets a later task pass.
    pub(super) fn yields(
        &mut self,
        view: &View,
        lanes: &Lanes,
        fleet: &FleetView,
        now: Instant,
    ) -> bool {
        let mut waiting =
            lanes.all.iter().flat_map(|lane| lane.claimable.iter().map(move |task| (lane, task)));
        let (Some((lane, &(_, task))), None) = (waiting.next(), waiting.next()) else {
            self.lone = None;
            return false;
        };
        if self.lone.is_none_or(|(known, _)| known != task) {
            let idle = fleet.members().filter(|member| {
                member.offer.serves(&lanes.stage(lane).name, &lane.name)
                    && !view.runs.contains_key(&member.holder.incarnation)
            });
            // Every agent picks the same one, by rendezvous hashing. A task with a past has rules of its own.
            let first = idle.map(|it| &it.holder).max_by_key(|it| task.with(it.incarnation));
            let is_anothers = view.task(task).is_some_and(TaskEntry::is_plain)
                && first.is_some_and(|first| *first != fleet.me);
            self.lone = Some((task, if is_anothers { now + FIRST_TRY } else { now }));
        }
        self.lone.is_some_and(|(_, until)| until > now)
    }

    pub(super) fn claim(
        &mut self,
        view: &mut View,
        lanes: &mut Lanes,
        slots: &mut Slots,
        jobs: &mut Jobs,
        now: Instant,
    ) -> Vec<Action> {
        let head_of = |(index, lane): (usize, &Lane)| Some((*lane.claimable.first()?, index));
        let mut heads: BTreeSet<_> = lanes.all.iter().enumerate().filter_map(head_of).collect();
        if heads.is_empty() {
            self.spread = ClaimSpread::default();
        }
        let (mut reserved, mut actions) = (Reserved::default(), Vec::new());
        while let Some((head, index)) = heads.pop_first() {
            let (lane, stage) = (&lanes.all[index], lanes.all[index].stage);
            let (priority, id) = self.pick(view, lanes.stage(lane), lane, head);
            let may_start = is_within_limit(view, lanes, jobs, stage)
                && !self.is_throttled(jobs, stage, now)
                && view.pressure.admits(&lanes.stage(lane).output, head.0.block);
            let (Some(request), Some(task), true) = (&lane.request, view.task(id), may_start)
            else {
                continue;
            };
            let next = match slots.place(request, task.failed_gpus(), &mut reserved) {
                Placement::Later => continue,
                Placement::AfterEvicting(idle) => {
                    actions.extend(idle.into_iter().map(Action::Vacate));
                    lane.claimable.range((Excluded(head), Unbounded)).next()
                }
                Placement::Granted(slot) => {
                    let (key, revision) = (lanes.key(index, id), task.revision);
                    let copies = task.copies(lanes.stage(lane).redundancy);
                    let entry = |value| Entry { key: key.clone(), revision, value };
                    let seen = view.records.take(id).map(entry);
                    jobs.start(id, stage, revision, Some(slot));
                    let (after, gpus) = (jobs.take_predecessor(stage), slots.gpus(slot));
                    actions.push(Action::Attempt { key, seen, after, stage, copies, slot, gpus });
                    lanes.all[index].claimable.remove(&(priority, id));
                    lanes.all[index].claimable.range(head..).next()
                }
            };
            heads.extend(next.map(|&next| (next, index)));
        }
        actions
    }

    /// The head of the lane, unless this agent keeps losing the race for it.
    fn pick(&self, view: &View, stage: &Stage, lane: &Lane, head: OrderKey) -> OrderKey {
        // Racing for the same tasks is what keeps a fleet within `max_in_flight`.
        let skip =
            if stage.max_in_flight.is_some() { 0 } else { self.spread.skip(lane.claimable.len()) };
        let picked = lane.claimable.range(head..).nth(skip).copied();
        picked.filter(|it| view.pressure.admits(&stage.output, it.0.block)).unwrap_or(head)
    }

    /// Once its pause is over, a slowed stage may run one task at a time.
    fn is_throttled(&self, jobs: &Jobs, stage: usize, now: Instant) -> bool {
        let is_running = || jobs.count(|job| job.stage == stage && job.slot.is_some()) > 0;
        let pause = self.breakers.get(stage).and_then(CircuitBreaker::until);
        pause.is_some_and(|until| now < until || is_running())
    }
}

/// Whether the stage's `max_in_flight` leaves room for another task.
fn is_within_limit(view: &View, lanes: &Lanes, jobs: &Jobs, stage: usize) -> bool {
    let Some(limit) = lanes.pipeline.stages[stage].max_in_flight else { return true };
    let running = lanes.all.iter().filter(|lane| lane.stage == stage).map(|lane| lane.running);
    let own = jobs.by_task.iter().filter(|(_, job)| job.stage == stage);
    let unseen = own.filter(|&(&id, _)| view.task(id).is_some_and(|task| !task.is_running()));
    running.sum::<usize>() + unseen.count() < limit.get() as usize
}
