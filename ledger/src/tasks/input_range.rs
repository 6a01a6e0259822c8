//! Which blocks a pipeline has been given.

use proofmill_store::{Kind, Record};
use serde::{Deserialize, Serialize};

/// Where the chain starts and pauses, for collectors whose settings do not say.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InputRange {
    /// The lowest block of the first submission.
    pub first: u64,
    /// The highest block of each whole input, ascending. Empty on a fleet, whose input has no end.
    pub ends: Vec<u64>,
}

impl Record for InputRange {
    const KIND: Kind = Kind::Extent;
}
