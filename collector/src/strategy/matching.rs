//! `match`: gathers the messages that belong together.

use std::collections::BTreeMap;

use proofmill_pipeline::file::{Count, Quiet};
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{Blocks, Share};

use super::input::earliest;
use super::proposed::Proposals;
use super::{Emission, cover};
use crate::{Finish, Group, Input, Outcome, Strategy};

pub(super) struct Match {
    pub queues: Vec<String>,
    pub count: Count,
    pub group_by: Option<String>,
    /// Whether `group_by` is the field that holds the block number.
    pub by_block_field: bool,
    pub same_block: bool,
    pub quiet: Option<Quiet>,
}

impl Strategy for Match {
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        let (label, lineage) = (self.label(input)?, &input.lineage);
        let round = lineage.round.map(String::from).unwrap_or_default();
        Ok(match (&self.count, label) {
            // Only the fan-out as a whole is known to be complete, so all its groups close together.
            (Count::FanOut, _) if self.queues.len() == 1 => {
                format!("fan-out {} {}", lineage.blocks, lineage.origin)
            }
            (Count::FanOut, _) => format!("{} {round}", lineage.blocks),
            // It has no field to name a group by, so it goes on alone.
            _ if input.is_empty() && !self.is_by_block() => format!("empty {}", input.id()),
            (_, Some(label))
                if !self.by_block_field || lineage.blocks.first < lineage.blocks.last =>
            {
                format!("label {round} {label}")
            }
            _ => format!("{} {round}", lineage.blocks),
        })
    }

    fn judge(&self, group: &Group) -> Outcome {
        if let Some(skip) = self.strays(group) {
            return skip;
        }
        let selected = match &self.count {
            Count::FanOut => self.fan_out(group),
            _ if self.is_void(group) => {
                let share = cover::share(group.inputs());
                let all = Emission::array(group.inputs());
                let nothing = all.map(|all| Emission { as_array: false, share, ..all });
                return Outcome::Finished(Finish::close(nothing));
            }
            Count::Total(count) => earliest(group.inputs(), count.get() as usize),
            Count::PerQueue(counts) => {
                let each = counts.iter().map(|(queue, count)| {
                    let selected = earliest(group.of_queue(queue), count.get() as usize);
                    selected.map_err(|lack| format!("{lack} on `{queue}`"))
                });
                each.collect::<Result<Vec<_>, _>>().map(|each| each.concat())
            }
            Count::Proposal { queue, field } => {
                let (queue, field) = (queue.clone(), field.clone());
                let proposals = Proposals { queue, field, queues: self.queues.clone() };
                match proposals.judge_labelled(group) {
                    Ok(selected) => selected,
                    Err(skip) => return skip,
                }
            }
        };
        match selected {
            Ok(inputs) => Outcome::Finished(self.finish(inputs)),
            Err(what) => {
                let label = group.inputs().find_map(|input| self.label(input).ok().flatten());
                let label = label.filter(|_| self.count != Count::FanOut && !self.by_block_field);
                let of = label.map(|label| format!(" for the group {}", printable(&label)));
                let waiting = group.waiting_for(what + &of.unwrap_or_default());
                let partial = |come| self.finish(come);
                Outcome::until(waiting, self.quiet, group.quiet(), group.inputs(), partial)
            }
        }
    }
}

impl Match {
    fn is_by_block(&self) -> bool {
        self.group_by.is_none() || self.by_block_field
    }

    /// Whether fan-outs made nothing for this group, so that no count can ever be reached.
    fn is_void(&self, group: &Group) -> bool {
        let all_came =
            || self.queues.iter().all(|queue| cover::whole(group.of_queue(queue)).is_some());
        group.inputs().all(Input::is_empty) && (!self.is_by_block() || all_came())
    }

    /// Whether `member` is of a fan-out of just `count` parts, which leaves none for another group.
    fn takes_whole_fan_out(&self, member: &Input) -> bool {
        let Count::Total(count) = self.count else { return false };
        let mut parts = Share::WHOLE.split(count.get() as usize).into_iter().flatten();
        parts.any(|part| part == member.lineage.share)
    }

    fn label(&self, input: &Input) -> Result<Option<String>, String> {
        let Some(field) = self.group_by.as_ref().filter(|_| !input.is_empty()) else {
            return Ok(None);
        };
        let (blocks, name) = (input.blocks(), printable(field));
        match input.field(field) {
            // Outputs inherit their block, so a prover need not repeat it.
            None if self.by_block_field => Ok(Some(blocks.first.to_string())),
            None => Err(format!("it has no field `{name}` to group by")),
            Some(label)
                if self.by_block_field
                    && !label.parse().is_ok_and(|block| blocks.contains(Blocks::one(block))) =>
            {
                Err(format!("its `{name}` is {}, but it belongs to {blocks}", printable(label)))
            }
            Some(label) => Ok(Some(label.to_owned())),
        }
    }

    fn strays(&self, group: &Group) -> Option<Outcome> {
        let blocks =
            group.inputs().filter(|_| self.same_block).min_by_key(|input| input.since)?.blocks();
        let strays: Vec<_> =
            group.inputs().filter(|input| input.blocks() != blocks).map(Input::id).collect();
        (!strays.is_empty())
            .then(|| Outcome::Skip(strays, format!("its group belongs to {blocks}")))
    }

    fn fan_out<'a>(&'a self, group: &Group<'a>) -> Result<Vec<&'a Input>, String> {
        let each = self.queues.iter().map(|queue| {
            cover::whole(group.of_queue(queue)).ok_or_else(|| match group.of_queue(queue).count() {
                0 => format!("its input on `{queue}`"),
                come => format!("the rest of its fan-out on `{queue}`, of which {come} came"),
            })
        });
        each.collect::<Result<Vec<_>, _>>().map(|each| each.concat())
    }

    /// One array for each label among `inputs`.
    fn finish(&self, inputs: Vec<&Input>) -> Finish {
        let mut labelled = BTreeMap::<_, Vec<&Input>>::new();
        let any_label = inputs.iter().find_map(|input| self.label(input).ok().flatten());
        for &input in &inputs {
            let label = self.label(input).ok().flatten().or(any_label.clone());
            labelled.entry(label).or_default().push(input);
        }
        let mut groups: Vec<_> = labelled.into_values().collect();
        groups.sort_by_key(|group| group.iter().map(|input| input.place()).min());
        let mut shares = Share::WHOLE.split(groups.len()).into_iter().flatten();
        let emit = |group: Vec<&Input>| {
            let emission = Emission::array(group.iter().copied())?;
            let whole_block = self.group_by.is_none()
                || (self.by_block_field && emission.blocks.first == emission.blocks.last);
            let within_blocks = group.iter().all(|input| input.blocks() == emission.blocks);
            // A later collector must be able to tell when it has all the groups of a block.
            let is_part = self.count != Count::FanOut
                && !whole_block
                && within_blocks
                && !self.takes_whole_fan_out(group[0]);
            let share = if is_part { cover::share(group) } else { shares.next()? };
            Some(Emission { share, ..emission })
        };
        Finish::close(groups.into_iter().filter_map(emit))
    }
}
