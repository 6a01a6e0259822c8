//! What one collector should do next, as a function of what the ledger shows and of the time.
//!
//! The view may be out of date. Every action is safe all the same, and one that finds the ledger
//! changed does nothing: the change is on its way here, and the group is judged again.

mod action;
mod cooldown;
mod groups;
mod judge;
#[cfg(test)]
mod tests;
mod view;

use std::sync::Arc;
use std::time::Duration;

use proofmill_ledger::DoneReason;
use proofmill_pipeline::file::{Collector, Pipeline};
use proofmill_pipeline::task::Id;
use proofmill_store::{Event, Result};
use tokio::time::Instant;

pub(crate) use self::action::{Action, NextAction, Plan};
use self::groups::{BarrierState, Groups};
use self::view::View;
use crate::partitions::Partitions;
use crate::strategy::{Strategies, Visits};

const RECHECK_DELAY: Duration = Duration::from_secs(2);

pub(crate) struct Planner {
    view: View,
    partitions: Partitions,
}

impl Planner {
    pub(crate) fn new(
        pipeline: Arc<Pipeline>,
        collector: Collector,
        strategies: Strategies,
    ) -> Result<Self> {
        let view = View::new(pipeline, collector, strategies)?;
        Ok(Self { view, partitions: Partitions::default() })
    }

    pub(crate) fn observe(&mut self, event: &Event, now: Instant) -> Result<()> {
        self.view.observe(event, now)
    }

    /// What is due for each group.
    pub(crate) fn judge_all(&self, now: Instant) -> impl Iterator<Item = NextAction> {
        let ids = self.view.groups.by_id.keys();
        ids.map(move |&id| judge::judge(&self.view, id, now, &Visits::default()))
    }

    pub(crate) fn name(&self) -> &str {
        &self.view.collector.name
    }

    pub(crate) fn serve(&mut self, partitions: Partitions) {
        if std::mem::replace(&mut self.partitions, partitions) != partitions {
            self.view.groups.ids().into_iter().for_each(|group| self.view.groups.touch(group));
        }
    }

    /// The next thing to do, and the group that it keeps busy.
    pub(crate) fn next(&mut self, now: Instant) -> Option<(Option<Id>, Action)> {
        if !self.view.is_caught_up() {
            return None;
        }
        let groups = &mut self.view.groups;
        while let Some(&(_, group)) = groups.timers.first().filter(|(due, _)| *due <= now) {
            groups.timers.pop_first();
            groups.touch(group);
        }
        while let Some((_, group)) = self.view.groups.changed.pop_first() {
            if let Some(action) = self.attend(group, now) {
                self.view.groups.busy.insert(group, false);
                return Some((Some(group), action));
            }
        }
        self.expire_kept();
        let cleanups = &mut self.view.groups.cleanups;
        let input = cleanups.keys().copied().find(|&input| self.partitions.hold(input))?;
        cleanups.remove(&input).map(|action| (None, action))
    }

    pub(crate) fn next_timer(&self) -> Option<Instant> {
        self.view.groups.timers.first().filter(|_| self.view.is_caught_up()).map(|&(due, _)| due)
    }

    /// A group's action has ended. For a probe, `probed` is what it found.
    pub(crate) fn done(&mut self, id: Id, probed: Option<Option<DoneReason>>, now: Instant) {
        let groups = &mut self.view.groups;
        let in_doubt = groups.busy.remove(&id).unwrap_or(true);
        let Some(group) = groups.by_id.get_mut(&id) else { return };
        if let (Some(reason), BarrierState::Unknown, false) = (probed, &group.state, in_doubt) {
            match reason {
                None => group.state = BarrierState::Open,
                // What it closed on has been cancelled, so the group may close once more.
                Some(DoneReason::Closed(tip)) if self.view.forks.cancelled(tip) => {
                    groups.reopened.remove(&group.barrier);
                    group.barrier = group.barrier.with("reopened");
                    groups.reopened.insert(group.barrier, id);
                }
                Some(_) => group.state = BarrierState::Closed,
            }
        }
        if groups.deferred.remove(&id) || probed.is_some() || in_doubt {
            groups.touch(id);
        } else {
            // The watch should now show a change. If a wrong read made the action do nothing, none comes.
            groups.set_timer(id, now + RECHECK_DELAY);
        }
    }

    fn attend(&mut self, id: Id, now: Instant) -> Option<Action> {
        let groups = &mut self.view.groups;
        let group = groups.by_id.get_mut(&id)?;
        if !std::mem::take(&mut group.changed) {
            return None;
        }
        if groups.busy.contains_key(&id) {
            groups.deferred.insert(id);
            return None;
        }
        group.timer.take().map(|due| groups.timers.remove(&(due, id)));
        let has_record = matches!(group.state, BarrierState::Deciding | BarrierState::Begun(_));
        if group.inputs.is_empty() && !has_record {
            groups.reopened.remove(&group.barrier);
            groups.by_id.remove(&id);
            groups.deferred.remove(&id);
            return None;
        }
        if matches!(group.state, BarrierState::Closed) {
            // It may have closed on these very inputs, ahead of the view. So they only grow old.
            let kept = |id| Some((groups.inputs.items().get(&id)?.kept?.block, id));
            groups.kept.extend(group.inputs.iter().filter_map(|input| kept(input.id())));
        }
        if !self.partitions.hold(id) {
            return None;
        }
        let is_judged = matches!(group.state, BarrierState::Open | BarrierState::Begun(_));
        if let Some(due) = group.cooldown.filter(|&due| is_judged && now < due) {
            groups.set_timer(id, due);
            return None;
        }
        let visits = Visits::default();
        let next = judge::judge(&self.view, id, now, &visits);
        let groups = &mut self.view.groups;
        groups.group(id).cooldown = cooldown::after(&next, &visits, now);
        match next {
            NextAction::Act(action) => return Some(action),
            NextAction::Wait(_, Some(pause)) => groups.set_timer(id, now.checked_add(pause)?),
            NextAction::Held(_) => drop(groups.deferred.insert(id)),
            NextAction::Wait(_, None) | NextAction::Idle => {}
        }
        None
    }

    fn expire_kept(&mut self) {
        let Groups { kept, cleanups, .. } = &mut self.view.groups;
        let Some(&(newest, _)) = kept.last() else { return };
        let horizon = newest.saturating_sub(self.view.pipeline.delivery.reorg_depth);
        while let Some(&(_, input)) = kept.first().filter(|(block, _)| *block < horizon) {
            kept.pop_first();
            cleanups.insert(input, Action::Discard { input, reason: DoneReason::Done });
        }
    }
}
