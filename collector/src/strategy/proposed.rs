//! `match` with a `proposal`: one message says which others belong with it.

use std::time::Duration;

use proofmill_pipeline::file::Quiet;
use proofmill_pipeline::json::printable;

use super::cover;
use super::input::earliest;
use crate::{Finish, Group, Input, Outcome, Strategy, Waiting};

/// The members of a complete group, or else what it lacks.
type Selected<'a> = Result<Vec<&'a Input>, String>;

pub(super) struct Proposals {
    pub queue: String,
    pub field: Option<String>,
    pub queues: Vec<String>,
}

impl Proposals {
    /// Judges a group whose inputs share a label. An error is an outcome that skips some of them.
    pub(super) fn judge_labelled<'a>(&self, group: &Group<'a>) -> Result<Selected<'a>, Outcome> {
        let (proposals, others): (Vec<_>, Vec<_>) =
            group.inputs().partition(|input| input.queue() == self.queue);
        let Some(proposal) = proposals.into_iter().min_by_key(|input| input.since) else {
            return Ok(Err(format!("a proposal on `{}`", self.queue)));
        };
        let blocks = proposal.blocks();
        let mut strays = others.clone();
        strays.retain(|input| !blocks.contains(input.blocks()));
        // A proposal that was submitted for one block says nothing of the range that it stands for.
        if blocks.first < blocks.last && !strays.is_empty() {
            return Err(Outcome::skip(strays, format!("its group's proposal is for {blocks}")));
        }
        self.select(proposal, &others)
    }

    fn select<'a>(
        &self,
        proposal: &'a Input,
        others: &[&'a Input],
    ) -> Result<Selected<'a>, Outcome> {
        let selected = match &self.field {
            Some(field) => {
                let Some(count) = proposal.field(field).and_then(|count| count.parse().ok()) else {
                    let field = printable(field);
                    let reason = format!("the proposal's `{field}` is missing, or is not a count");
                    return Err(Outcome::skip([proposal], reason));
                };
                earliest(others.iter().copied(), count)
            }
            None => {
                let queues = self.queues.iter().filter(|queue| **queue != self.queue);
                cover::tiling_of_all(others.iter().copied(), queues, proposal.blocks())
                    .map_err(|(_, what)| what)
            }
        };
        let empties = others.iter().copied().filter(|input| input.is_empty());
        Ok(selected.map(|selected| selected.into_iter().chain(empties).chain([proposal]).collect()))
    }
}

/// Gives each proposal the inputs that lie within its blocks.
///
/// An input cannot know its proposal before that has come, so all wait in one group that never closes.
pub(super) struct ByRange {
    pub proposals: Proposals,
    pub quiet: Option<Quiet>,
}

impl Strategy for ByRange {
    fn judge(&self, group: &Group) -> Outcome {
        let queue = &self.proposals.queue;
        // It moves along with the proposals, so that a complete one is found without reading on.
        let mut others = group.inputs().filter(|input| input.queue() != queue).peekable();
        let (mut oldest, mut soonest) = (None, None::<Duration>);
        let mut wake_in = |left| soonest = Some(soonest.map_or(left, |soonest| soonest.min(left)));
        for proposal in group.of_queue(queue) {
            let blocks = proposal.blocks();
            while others.next_if(|input| input.blocks().first < blocks.first).is_some() {}
            let begun = others.clone().take_while(|input| input.blocks().first <= blocks.last);
            let within: Vec<_> = begun.filter(|input| blocks.contains(input.blocks())).collect();
            let what = match self.proposals.select(proposal, &within) {
                Ok(Ok(members)) => return Outcome::Finished(Finish::batch(members)),
                Ok(Err(what)) => what,
                Err(skip) => return skip,
            };
            let members = within.into_iter().chain([proposal]);
            let quiet_for = members.clone().map(|input| group.age(input)).min().unwrap_or_default();
            let waiting =
                Waiting::new(blocks.first, format!("{what}, for the proposal of {blocks}"));
            match Outcome::until(waiting.clone(), self.quiet, quiet_for, members, Finish::batch) {
                Outcome::InProgress(_) => {}
                Outcome::Postpone(_, left) => wake_in(left),
                ended => return ended,
            }
            oldest.get_or_insert(waiting);
        }

        // Proposals may overtake each other, so only the timeout shows that none will claim these.
        if let Some(Quiet { timeout, .. }) = self.quiet {
            let (late, young): (Vec<_>, Vec<_>) =
                self.passed_over(group).partition(|input| group.age(input) >= timeout);
            if !late.is_empty() {
                return Outcome::skip(late, "it is late: the proposals have moved past its block");
            }
            young.into_iter().for_each(|input| wake_in(timeout - group.age(input)));
        }
        let waiting = oldest.filter(|waiting| waiting.block == group.oldest_block());
        let waiting =
            waiting.unwrap_or_else(|| group.waiting_for(format!("a proposal on `{queue}`")));
        match soonest {
            Some(left) => Outcome::Postpone(waiting, left),
            None => Outcome::InProgress(waiting),
        }
    }
}

impl ByRange {
    /// The inputs from before the end of the last output that no waiting proposal covers.
    fn passed_over<'a>(&'a self, group: &Group<'a>) -> impl Iterator<Item = &'a Input> {
        let next = group.next_block();
        let (proposals, others): (Vec<_>, Vec<_>) = group
            .inputs()
            .take_while(|input| input.blocks().first < next)
            .partition(|input| input.queue() == self.proposals.queue);
        others.into_iter().filter(move |input| {
            !proposals.iter().any(|proposal| proposal.blocks().contains(input.blocks()))
        })
    }
}
