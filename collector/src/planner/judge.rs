//! What is due for one group.

use std::time::Duration;

use proofmill_ledger::store::Revision;
use proofmill_pipeline::file;
use proofmill_pipeline::task::{Forks, Id, Tip};
use tokio::time::Instant;

use super::{Action, GroupState, Planner, Standing};
use crate::barrier::Progress;
use crate::strategy::{Emission, Finish, Group, Outcome, Then, Visits, Waiting};

pub(crate) enum Step {
    Act(Action),
    /// For more input, and perhaps for no longer than this.
    Wait(Waiting, Option<Duration>),
    /// For room in the output queue.
    Held(Waiting),
    Idle,
}

/// A decision, all but its payloads.
#[derive(Debug)]
pub(crate) struct Plan {
    pub group: Id,
    /// The revision of the barrier's record, if it has one.
    pub expected: Option<Revision>,
    pub output: String,
    pub emissions: Vec<Emission>,
    pub progress: Progress,
    pub closes: bool,
    pub keep_members: Option<Tip>,
    pub forks: Forks,
}

impl Planner {
    pub(crate) fn judge(&self, id: Id, now: Instant, visits: &Visits) -> Step {
        let Some(group) = self.view.groups.get(&id) else { return Step::Idle };
        let barrier = group.barrier;
        let progress = match &group.standing {
            Standing::Unknown => return Step::Act(Action::Probe { barrier }),
            Standing::Deciding => return Step::Act(Action::Complete { barrier }),
            Standing::Closed => return self.clear_out(group),
            Standing::Open => None,
            Standing::Begun(begun) => Some(begun),
        };
        let Some(last_arrival) = group.last_arrival.filter(|_| !group.inputs.is_empty()) else {
            let abandoned = progress.filter(|begun| {
                begun.record.ranges.is_none() && self.forks.cancelled(begun.record.tip)
            });
            return abandoned.map_or(Step::Idle, |begun| {
                Step::Act(Action::Abandon {
                    barrier,
                    revision: begun.revision,
                    tip: begun.record.tip,
                })
            });
        };

        let first_block = match self.collector.strategy {
            file::Strategy::Ordered { first_block }
            | file::Strategy::Custom { first_block, .. } => first_block,
            _ => None,
        };
        let reached = progress.and_then(|begun| begun.record.next_block(&self.forks));
        let next_block = first_block.unwrap_or(self.extent.first).max(reached.unwrap_or(0));
        let last_block = self.extent.ends.last().copied();
        match self.strategy.judge(&Group {
            inputs: &group.inputs,
            next_block,
            last_block,
            last_arrival,
            now,
            visits,
        }) {
            Outcome::InProgress(waiting) => Step::Wait(waiting, None),
            // A pause of nothing would spin.
            Outcome::Postpone(waiting, pause) => {
                Step::Wait(waiting, Some(pause.max(Duration::from_millis(1))))
            }
            Outcome::Skip(inputs, reason) => Step::Act(self.set_aside(inputs, reason)),
            Outcome::Finished(finish) => self.plan(id, group, finish),
        }
    }

    pub(super) fn set_aside(&self, inputs: Vec<Id>, reason: String) -> Action {
        Action::SetAside { inputs, reason, forks: self.forks.clone() }
    }

    fn clear_out(&self, group: &GroupState) -> Step {
        let is_kept = |id: &Id| self.view.inputs.get(id).is_some_and(|known| known.kept.is_some());
        let late: Vec<_> =
            group.inputs.iter().map(|input| input.id()).filter(|id| !is_kept(id)).collect();
        match self.collector.strategy {
            _ if late.is_empty() => Step::Idle,
            // With no timeout it closed on every block, so this is a second message for one of them.
            file::Strategy::Sequential { quiet: None, .. } => {
                let reason = "it is a repeat: its group already has this block".to_owned();
                Step::Act(self.set_aside(late, reason))
            }
            _ => Step::Act(Action::RejectLate { inputs: late }),
        }
    }

    fn plan(&self, id: Id, group: &GroupState, Finish { emissions, then }: Finish) -> Step {
        let blocks: Vec<_> = emissions.iter().map(|emission| emission.blocks).collect();
        let (Some(first), Some(last)) =
            (emissions.first(), blocks.iter().map(|blocks| blocks.last).max())
        else {
            let inputs = group.inputs.iter().map(|input| input.id()).collect();
            let reason = "the strategy finished its group with no inputs".to_owned();
            return Step::Act(self.set_aside(inputs, reason));
        };
        let queue = first.queue.as_ref().unwrap_or(&self.collector.output);
        if !self.pressure.admits(queue, first.blocks.first) {
            return Step::Held(Waiting::new(
                first.blocks.first,
                format!("room in the queue `{queue}`"),
            ));
        }

        let previous = match &group.standing {
            Standing::Begun(begun) => Some(begun),
            _ => None,
        };
        let (tip, reorg_depth) =
            (Tip { block: last, fork: self.forks.latest() }, self.pipeline.delivery.reorg_depth);
        let earlier = previous.map(|begun| &begun.record);
        let progress = Progress {
            decisions: earlier.map_or(0, |earlier| earlier.decisions) + 1,
            tip,
            ranges: (then == Then::Advance)
                .then(|| Progress::ranges_after(earlier, &blocks, reorg_depth)),
        };
        let outlives = |emission: &Emission, id| {
            self.view
                .inputs
                .get(id)
                .is_some_and(|known| known.input.blocks().last < emission.blocks.last)
        };
        let could_split = emissions
            .iter()
            .any(|emission| emission.members.iter().any(|id| outlives(emission, id)));
        let plan = Plan {
            group: id,
            expected: previous.map(|begun| begun.revision),
            output: self.collector.output.clone(),
            emissions,
            progress,
            closes: then == Then::Close,
            keep_members: (could_split && reorg_depth > 0).then_some(tip),
            forks: self.forks.clone(),
        };
        Step::Act(Action::Decide { barrier: group.barrier, plan: Box::new(plan) })
    }
}
