//! What one collector should do next, as a function of what the ledger shows and of the time.
//!
//! The view may be out of date. Every action is safe all the same, and one that finds the ledger
//! changed does nothing: the change is on its way here, and the group is judged again.

mod cooldown;
mod judge;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use proofmill_ledger::store::Revision;
use proofmill_ledger::{Ending, Error, Extent, Pressure, Result};
use proofmill_pipeline::file::{Collector, Pipeline};
use proofmill_pipeline::task::{Forks, Id, Tip};
use tokio::time::Instant;

pub(crate) use self::judge::{Plan, Step};
use self::view::{GroupState, Standing, View};
use crate::partitions::Partitions;
use crate::strategy::{Input, Strategies, Strategy, Visits};

const SECOND_LOOK: Duration = Duration::from_secs(2);

/// Work for the service. Those that name a group are answered with [`Planner::done`].
#[derive(Debug)]
pub(crate) enum Action {
    /// Find out how the barrier ended, if it has.
    Probe {
        barrier: Id,
    },
    /// Carry out the barrier's pending decision.
    Complete {
        barrier: Id,
    },
    /// Retire a barrier whose blocks were cancelled while it was half done.
    Abandon {
        barrier: Id,
        revision: Revision,
        tip: Tip,
    },
    Decide {
        barrier: Id,
        plan: Box<Plan>,
    },
    SetAside {
        inputs: Vec<Id>,
        reason: String,
        /// By which to tell whether an input still waits.
        forks: Forks,
    },
    RejectLate {
        inputs: Vec<Id>,
    },
    Discard {
        inputs: Vec<Id>,
        ending: Ending,
    },
}

pub(crate) struct Planner {
    pipeline: Arc<Pipeline>,
    collector: Collector,
    queues: Vec<Arc<str>>,
    strategies: Strategies,
    strategy: Box<dyn Strategy>,
    extent: Extent,
    forks: Forks,
    pressure: Pressure,
    partitions: Partitions,
    view: View,
    /// The groups that have an action under way, and whether their barrier's standing is in doubt since.
    busy: BTreeMap<Id, bool>,
}

impl Planner {
    pub(crate) fn new(
        pipeline: Arc<Pipeline>,
        collector: Collector,
        strategies: Strategies,
    ) -> Result<Self> {
        let (extent, forks, pressure, partitions, view, busy) = Default::default();
        let strategy = strategies.build(&pipeline, &collector, &extent).map_err(Error::Unusable)?;
        let queues = collector.all_inputs().map(|queue| queue.as_str().into()).collect();
        Ok(Self {
            pipeline,
            collector,
            queues,
            strategies,
            strategy,
            extent,
            forks,
            pressure,
            partitions,
            view,
            busy,
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.collector.name
    }

    pub(crate) fn serve(&mut self, partitions: Partitions) {
        if std::mem::replace(&mut self.partitions, partitions) != partitions {
            self.groups().into_iter().for_each(|group| self.touch(group));
        }
    }

    /// The next thing to do, and the group that it keeps busy.
    pub(crate) fn next(&mut self, now: Instant) -> Option<(Option<Id>, Action)> {
        if !self.view.caught_up {
            return None;
        }
        while let Some(&(_, group)) = self.view.timers.first().filter(|(due, _)| *due <= now) {
            self.view.timers.pop_first();
            self.touch(group);
        }
        while let Some((_, group)) = self.view.changed.pop_first() {
            if let Some(action) = self.attend(group, now) {
                self.busy.insert(group, false);
                return Some((Some(group), action));
            }
        }
        self.expire_kept();
        let input = self.view.chores.keys().copied().find(|&input| self.partitions.hold(input))?;
        self.view.chores.remove(&input).map(|action| (None, action))
    }

    pub(crate) fn next_timer(&self) -> Option<Instant> {
        self.view.timers.first().filter(|_| self.view.caught_up).map(|&(due, _)| due)
    }

    /// A group's action has ended. For a probe, `probed` is what it found.
    pub(crate) fn done(&mut self, id: Id, probed: Option<Option<Ending>>, now: Instant) {
        let in_doubt = self.busy.remove(&id).unwrap_or(true);
        let Some(group) = self.view.groups.get_mut(&id) else { return };
        if let (Some(ending), Standing::Unknown, false) = (probed, &group.standing, in_doubt) {
            match ending {
                None => group.standing = Standing::Open,
                // What it closed on has been cancelled, so the group may close once more.
                Some(Ending::Closed(tip)) if self.forks.cancelled(tip) => {
                    self.view.reopened.remove(&group.barrier);
                    group.barrier = group.barrier.with("reopened");
                    self.view.reopened.insert(group.barrier, id);
                }
                Some(_) => group.standing = Standing::Closed,
            }
        }
        if self.view.deferred.remove(&id) || probed.is_some() || in_doubt {
            self.touch(id);
        } else {
            // The watch should now show a change. If a wrong read made the action do nothing, none comes.
            self.view.timers.insert((*group.timer.insert(now + SECOND_LOOK), id));
        }
    }

    pub(crate) fn groups(&self) -> Vec<Id> {
        self.view.groups.keys().copied().collect()
    }

    fn attend(&mut self, id: Id, now: Instant) -> Option<Action> {
        if !std::mem::take(&mut self.view.groups.get_mut(&id)?.changed) {
            return None;
        }
        if self.busy.contains_key(&id) {
            self.view.deferred.insert(id);
            return None;
        }
        let group = self.view.groups.get_mut(&id)?;
        group.timer.take().map(|due| self.view.timers.remove(&(due, id)));
        if group.inputs.is_empty()
            && !matches!(group.standing, Standing::Deciding | Standing::Begun(_))
        {
            self.view.reopened.remove(&group.barrier);
            self.view.groups.remove(&id);
            self.view.deferred.remove(&id);
            return None;
        }
        if matches!(group.standing, Standing::Closed) {
            // It may have closed on these very inputs, ahead of the view. So they only grow old.
            let kept = |input: &Arc<Input>| {
                Some((self.view.inputs.get(&input.id())?.kept?.block, input.id()))
            };
            self.view.kept.extend(group.inputs.iter().filter_map(kept));
        }
        if !self.partitions.hold(id) {
            return None;
        }
        let is_judged = matches!(group.standing, Standing::Open | Standing::Begun(_));
        if let Some(due) = group.cooldown.filter(|&due| is_judged && now < due) {
            self.view.timers.insert((*group.timer.insert(due), id));
            return None;
        }
        let visits = Visits::default();
        let step = self.judge(id, now, &visits);
        self.view.groups.get_mut(&id)?.cooldown = cooldown::after(&step, &visits, now);
        match step {
            Step::Act(action) => return Some(action),
            Step::Wait(_, Some(pause)) => {
                let due = now.checked_add(pause)?;
                self.view.timers.insert((due, id));
                self.view.groups.get_mut(&id)?.timer = Some(due);
            }
            Step::Held(_) => drop(self.view.deferred.insert(id)),
            Step::Wait(_, None) | Step::Idle => {}
        }
        None
    }

    fn expire_kept(&mut self) {
        let Some(&(newest, _)) = self.view.kept.last() else { return };
        let horizon = newest.saturating_sub(self.pipeline.delivery.reorg_depth);
        while let Some(&(_, id)) = self.view.kept.first().filter(|(block, _)| *block < horizon) {
            self.view.kept.pop_first();
            self.view.chores.insert(id, Action::Discard { inputs: vec![id], ending: Ending::Done });
        }
    }
}
