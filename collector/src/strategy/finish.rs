//! What a finished group becomes.

use proofmill_pipeline::task::{Blocks, Id, Share};

use super::input::Input;

/// Which inputs go on, and what then happens to their group.
#[derive(Debug)]
pub struct Finish {
    pub(crate) emissions: Vec<Emission>,
    pub(crate) then: Then,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Then {
    /// Whatever else has this routing key is late.
    Close,
    /// The group goes on as it was.
    Continue,
    /// The group goes on, from the block after the last that was emitted.
    Advance,
}

/// One output.
#[derive(Debug)]
pub(crate) struct Emission {
    /// In the order of the array.
    pub members: Vec<Id>,
    /// Otherwise it is its one member that has a payload, unchanged.
    pub as_array: bool,
    pub blocks: Blocks,
    pub share: Share,
    pub partial: bool,
    /// In place of the collector's output.
    pub queue: Option<String>,
}

impl Finish {
    /// Emits `inputs` as one array, and closes the group: any other input with its key is late.
    pub fn group<'a>(inputs: impl IntoIterator<Item = &'a Input>) -> Self {
        Self::close(Emission::array(inputs))
    }

    /// Emits `inputs` as one array, and moves the group's [next block](crate::Group::next_block) past them.
    pub fn batch<'a>(inputs: impl IntoIterator<Item = &'a Input>) -> Self {
        Self { then: Then::Advance, ..Self::group(inputs) }
    }

    /// Marks the output as lacking something.
    pub fn partial(self) -> Self {
        self.each(|emission| emission.partial = true)
    }

    /// Makes the output stand for these blocks, even those that no input covers.
    pub fn covering(self, blocks: Blocks) -> Self {
        self.each(|emission| emission.blocks = emission.blocks.join(blocks))
    }

    pub(crate) fn close(emissions: impl IntoIterator<Item = Emission>) -> Self {
        Self { emissions: emissions.into_iter().collect(), then: Then::Close }
    }

    fn each(mut self, change: impl FnMut(&mut Emission)) -> Self {
        self.emissions.iter_mut().for_each(change);
        self
    }
}

impl Emission {
    /// All of its blocks' work, unless the caller sets another share. `None` if there are no inputs.
    pub(crate) fn array<'a>(inputs: impl IntoIterator<Item = &'a Input>) -> Option<Self> {
        let mut inputs: Vec<_> = inputs.into_iter().collect();
        inputs.sort_by_key(|&input| input.place());
        inputs.dedup();
        Self::in_order(&inputs)
    }

    pub(crate) fn in_order(inputs: &[&Input]) -> Option<Self> {
        let blocks = inputs.iter().map(|input| input.blocks()).reduce(Blocks::join)?;
        let members = inputs.iter().map(|input| input.id()).collect();
        let share = Share::WHOLE;
        Some(Self { members, as_array: true, blocks, share, partial: false, queue: None })
    }

    pub(crate) fn unchanged(input: &Input) -> Self {
        let (members, blocks, share) = (vec![input.id()], input.blocks(), input.lineage.share);
        Self { members, as_array: false, blocks, share, partial: false, queue: None }
    }
}
