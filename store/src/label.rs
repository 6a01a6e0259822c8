//! The record that every process reads before any other.

use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};

use crate::{Filter, Kind, Record};

/// Whose store this is. The record's own version is the fleet's format.
#[derive(Serialize, Deserialize)]
pub(crate) struct Label {
    pub pipeline: String,
    /// Differs in a store that was made anew or restored. The first release wrote none.
    pub identity: Option<Id>,
}

impl Record for Label {
    const KIND: Kind = Kind::Format;

    fn filter() -> Filter {
        Filter::key(Self::sole())
    }
}
