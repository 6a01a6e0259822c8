//! Whether some inputs are all there is for their blocks.

use std::collections::BTreeMap;

use proofmill_pipeline::task::{Blocks, Share};

use super::input::Input;

/// What `inputs`, all of the same blocks, come to.
pub(super) fn share<'a>(inputs: impl IntoIterator<Item = &'a Input>) -> Share {
    let mut shares: Vec<_> = inputs.into_iter().map(|input| input.lineage.share).collect();
    shares.sort();
    Share::sum(shares)
}

/// Of sorted inputs with the same blocks and queue, all that descend from one submitted task.
pub(super) fn whole<'a>(inputs: impl IntoIterator<Item = &'a Input>) -> Option<Vec<&'a Input>> {
    let mut families = BTreeMap::<_, Vec<&Input>>::new();
    for input in inputs {
        families.entry(input.lineage.origin).or_default().push(input);
    }
    let complete = families.into_values().filter(|family| share(family.iter().copied()).is_whole());
    let mut first = complete.min_by_key(|family| family.iter().map(|input| input.since).max())?;
    first.dedup_by_key(|input| input.lineage.share);
    Some(first)
}

/// Sorted inputs, cut where their blocks differ.
pub(super) fn cells<'a>(
    inputs: impl Iterator<Item = &'a Input>,
) -> impl Iterator<Item = (Blocks, Vec<&'a Input>)> {
    let mut inputs = inputs.peekable();
    std::iter::from_fn(move || {
        let blocks = inputs.peek()?.blocks();
        let cell = std::iter::from_fn(|| inputs.next_if(|input| input.blocks() == blocks));
        Some((blocks, cell.collect()))
    })
}

/// Of one queue's sorted inputs, those that tile `range`. Otherwise the first block that is not complete.
pub(super) fn tiling<'a>(
    inputs: impl Iterator<Item = &'a Input>,
    range: Blocks,
) -> Result<Vec<&'a Input>, u64> {
    let (mut next, mut tiles) = (range.first, Vec::new());
    for (blocks, cell) in cells(inputs) {
        if blocks.first == next
            && blocks.last <= range.last
            && let Some(cell) = whole(cell)
        {
            tiles.extend(cell);
            next = blocks.last + 1;
        }
    }
    if next > range.last { Ok(tiles) } else { Err(next) }
}

/// As [`tiling`], for each of `queues`. Otherwise says what is missing first, and for which block.
pub(super) fn tiling_of_all<'a, 'q>(
    inputs: impl Iterator<Item = &'a Input> + Clone,
    queues: impl Iterator<Item = &'q String>,
    range: Blocks,
) -> Result<Vec<&'a Input>, (u64, String)> {
    let (mut tiles, mut gaps) = (Vec::new(), Vec::new());
    for queue in queues {
        match tiling(inputs.clone().filter(|input| input.queue() == queue), range) {
            Ok(found) => tiles.extend(found),
            Err(block) => gaps.push((block, queue)),
        }
    }
    let Some((block, queue)) = gaps.into_iter().min() else { return Ok(tiles) };
    let begun =
        inputs.into_iter().any(|input| input.queue() == queue && input.blocks().first == block);
    Err((block, format!("{}block {block} on `{queue}`", if begun { "the rest of " } else { "" })))
}
