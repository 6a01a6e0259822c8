//! What is due for one group.

use std::time::Duration;

use proofmill_pipeline::file;
use proofmill_pipeline::task::{Id, Tip};
use tokio::time::Instant;

use super::action::{Action, NextAction, Plan};
use super::groups::{BarrierState, GroupState};
use super::view::View;
use crate::barrier::Progress;
use crate::strategy::{Finish, Group, Outcome, Then, Visits, Waiting};

pub(super) fn judge(view: &View, id: Id, now: Instant, visits: &Visits) -> NextAction {
    let Some(group) = view.groups.by_id.get(&id) else { return NextAction::Idle };
    let barrier = group.barrier;
    let begun = match &group.state {
        BarrierState::Unknown => return NextAction::Act(Action::Probe { barrier }),
        BarrierState::Deciding => return NextAction::Act(Action::Complete { barrier }),
        BarrierState::Closed => return clear_out(view, group),
        BarrierState::Open => None,
        BarrierState::Begun(begun) => Some(begun),
    };
    let Some(last_arrival) = group.last_arrival.filter(|_| !group.inputs.is_empty()) else {
        let Some(begun) = begun else { return NextAction::Idle };
        let (revision, tip) = (begun.revision, begun.record.tip);
        if begun.record.ranges.is_none() && view.forks.cancelled(tip) {
            return NextAction::Act(Action::Abandon { barrier, revision, tip });
        }
        return NextAction::Idle;
    };

    let first_block = match view.collector.strategy {
        file::Strategy::Ordered { first_block } | file::Strategy::Custom { first_block, .. } => {
            first_block
        }
        _ => None,
    };
    let reached = begun.and_then(|begun| begun.record.next_block(&view.forks));
    let next_block = first_block.unwrap_or(view.range.first).max(reached.unwrap_or(0));
    let last_block = view.range.ends.last().copied();
    let inputs = &group.inputs;
    match view.strategy.judge(&Group { inputs, next_block, last_block, last_arrival, now, visits })
    {
        Outcome::InProgress(waiting) => NextAction::Wait(waiting, None),
        // A pause of nothing would spin.
        Outcome::Postpone(waiting, pause) => {
            NextAction::Wait(waiting, Some(pause.max(Duration::from_millis(1))))
        }
        Outcome::Skip(inputs, reason) => NextAction::Act(view.mark_dead(inputs, reason)),
        Outcome::Finished(finish) => plan(view, id, group, finish),
    }
}

fn clear_out(view: &View, group: &GroupState) -> NextAction {
    let is_kept = |id| view.groups.input(id).is_some_and(|entry| entry.kept.is_some());
    let late: Vec<_> = group.inputs.iter().map(|it| it.id()).filter(|&id| !is_kept(id)).collect();
    match view.collector.strategy {
        _ if late.is_empty() => NextAction::Idle,
        // With no timeout it closed on every block, so this is a second message for one of them.
        file::Strategy::Sequential { quiet: None, .. } => {
            let reason = "it is a repeat: its group already has this block".to_owned();
            NextAction::Act(view.mark_dead(late, reason))
        }
        _ => NextAction::Act(Action::RejectLate { inputs: late }),
    }
}

fn plan(view: &View, id: Id, group: &GroupState, Finish { emissions, then }: Finish) -> NextAction {
    let blocks: Vec<_> = emissions.iter().map(|emission| emission.blocks).collect();
    let (Some(first), Some(last)) =
        (emissions.first(), blocks.iter().map(|blocks| blocks.last).max())
    else {
        let inputs = group.inputs.iter().map(|input| input.id()).collect();
        let reason = "the strategy finished its group with no inputs".to_owned();
        return NextAction::Act(view.mark_dead(inputs, reason));
    };
    let queue = first.queue.as_ref().unwrap_or(&view.collector.output);
    if !view.pressure.admits(queue, first.blocks.first) {
        let what = format!("room in the queue `{queue}`");
        return NextAction::Held(Waiting::new(first.blocks.first, what));
    }

    let previous = match &group.state {
        BarrierState::Begun(begun) => Some(begun),
        _ => None,
    };
    let (tip, reorg_depth) =
        (Tip { block: last, fork: view.forks.latest() }, view.pipeline.delivery.reorg_depth);
    let earlier = previous.map(|begun| &begun.record);
    let progress = Progress {
        decisions: earlier.map_or(0, |earlier| earlier.decisions) + 1,
        tip,
        ranges: (then == Then::Advance)
            .then(|| Progress::ranges_after(earlier, &blocks, reorg_depth)),
    };
    let could_split = emissions.iter().any(|emission| {
        let mut members = emission.members.iter().filter_map(|&id| view.groups.input(id));
        members.any(|member| member.input.blocks().last < emission.blocks.last)
    });
    let plan = Plan {
        group: id,
        expected: previous.map(|begun| begun.revision),
        output: view.collector.output.clone(),
        emissions,
        progress,
        closes: then == Then::Close,
        keep_members: (could_split && reorg_depth > 0).then_some(tip),
        forks: view.forks.clone(),
    };
    NextAction::Act(Action::Decide { barrier: group.barrier, plan: Box::new(plan) })
}
