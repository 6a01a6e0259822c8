//! `ordered`: passes messages on unchanged, in block order and with no gap.

use proofmill_pipeline::task::Blocks;

use super::{Emission, Then, cover};
use crate::{Finish, Group, Input, Outcome, Strategy};

/// A backlog is released in decisions of about this many messages.
const RELEASED_AT_ONCE: usize = 64;

pub(super) struct Ordered {
    pub queues: Vec<String>,
}

impl Strategy for Ordered {
    fn judge(&self, group: &Group) -> Outcome {
        let mut next = group.next_block();
        let behind: Vec<_> =
            group.inputs().take_while(|input| input.blocks().first < next).map(Input::id).collect();
        if !behind.is_empty() {
            let why = "it is a repeat, or is before the first block";
            return Outcome::Skip(behind, format!("{why}: the next to be released is {next}"));
        }

        let mut emissions = Vec::new();
        for (blocks, cell) in cover::cells(group.inputs()) {
            if blocks.first > next || emissions.len() >= RELEASED_AT_ONCE {
                break;
            }
            if blocks.first == next
                && let Ok(inputs) =
                    cover::tiling_of_all(cell.into_iter(), self.queues.iter(), blocks)
            {
                emissions.extend(inputs.into_iter().map(Emission::unchanged));
                next = blocks.last + 1;
            }
        }
        if !emissions.is_empty() {
            return Outcome::Finished(Finish { emissions, then: Then::Advance });
        }
        let begun = group.inputs().take_while(|input| input.blocks().first == next);
        let blocks = begun.clone().next().map_or(Blocks::one(next), Input::blocks);
        let what =
            cover::tiling_of_all(begun, self.queues.iter(), blocks).err().map(|(_, what)| what);
        let what =
            what.unwrap_or_else(|| format!("messages that agree on the range from block {next}"));
        Outcome::InProgress(group.waiting_for(what).lacking(next))
    }
}
