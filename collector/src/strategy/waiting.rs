//! What a group lacks, in words.

/// What a group lacks, in words for an operator. See [`Group::waiting_for`](super::Group::waiting_for).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Waiting {
    /// The oldest block that is held up.
    pub block: u64,
    /// What it waits for, such as "2 more inputs".
    pub what: String,
    /// The first block that it lacks, if that is what it waits for.
    pub lacks: Option<u64>,
}

impl Waiting {
    /// `block` waits for `what`.
    pub fn new(block: u64, what: impl Into<String>) -> Self {
        Self { block, what: what.into(), lacks: None }
    }

    /// Names the block that is lacked, so that `status` can say where that one is.
    pub fn lacking(self, block: u64) -> Self {
        Self { lacks: Some(block), ..self }
    }
}
