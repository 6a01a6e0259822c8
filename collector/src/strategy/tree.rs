//! `tree`: has a stage merge neighbouring parts of a fan-out, as soon as they are ready.

use proofmill_pipeline::file::Merge;

use super::{Emission, Then, cover};
use crate::{Finish, Group, Input, Outcome, Strategy};

pub(super) struct Tree {
    pub count: usize,
    pub merge: Merge,
}

impl Strategy for Tree {
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        Ok(format!("{} {}", input.blocks(), input.lineage.origin))
    }

    fn judge(&self, group: &Group) -> Outcome {
        let mut parts: Vec<_> = group.inputs().collect();
        parts.sort_by_key(|part| (part.lineage.share, part.since));
        let repeat = parts.windows(2).find(|pair| pair[0].lineage.share == pair[1].lineage.share);
        if let Some(pair) = repeat {
            return Outcome::skip([pair[1]], "the tree already has this part of the fan-out");
        }

        let all_here = cover::share(parts.iter().copied()).is_whole();
        if all_here && proofs(&parts) <= 1 {
            let last = Emission::in_order(&parts).map(|it| Emission { as_array: false, ..it });
            return Outcome::Finished(Finish::close(last));
        }
        // Fewer than `count` are merged only when no other part can come.
        let count = if all_here { self.count.min(proofs(&parts)) } else { self.count };
        let neighbours =
            parts.chunk_by(|left, right| left.lineage.share.precedes(right.lineage.share));
        let emissions: Vec<_> = neighbours.flat_map(|run| self.merges(run, count)).collect();
        if emissions.is_empty() {
            let waiting = group.waiting_for("the rest of its fan-out, to merge with");
            return Outcome::InProgress(waiting);
        }
        Outcome::Finished(Finish { emissions, then: Then::Continue })
    }
}

impl Tree {
    /// Cuts a run of neighbours into merges of `count` proofs. Empty parts ride along.
    fn merges(&self, run: &[&Input], count: usize) -> Vec<Emission> {
        let (mut merges, mut start, mut seen) = (Vec::new(), 0, 0);
        for (end, _) in run.iter().enumerate().filter(|(_, part)| !part.is_empty()) {
            seen += 1;
            if seen % count == 0 {
                let parts = &run[std::mem::replace(&mut start, end + 1)..=end];
                let share = cover::share(parts.iter().copied());
                let queue = Some(self.merge.input.clone());
                merges.extend(Emission::in_order(parts).map(|it| Emission { share, queue, ..it }));
            }
        }
        merges
    }
}

fn proofs(parts: &[&Input]) -> usize {
    parts.iter().filter(|part| !part.is_empty()).count()
}
