//! Who needs a blob.

use std::ops::Range;

use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};

/// What a new blob belongs to, until it has been passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    /// A record, until it is retired.
    Record(Id),
    /// One of a record's many decisions, until it has a done marker.
    Decision {
        /// The record.
        record: Id,
        /// The id of the decision's commit.
        handoff: Id,
    },
}

/// Records that need a blob. They may not exist yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hold {
    /// What it was made for.
    Owner(Owner),
    /// What a reader gets from some outputs of a commit, or with no reader the results themselves.
    Outputs {
        /// The commit's id.
        #[serde(rename = "handoff")]
        commit: Id,
        /// Which of its outputs.
        indices: Range<u64>,
        /// The stage or collector.
        reader: Option<String>,
    },
}

impl Hold {
    /// The hold of one record.
    pub fn of(record: Id) -> Self {
        Self::Owner(Owner::Record(record))
    }

    pub(crate) fn ids(&self) -> impl DoubleEndedIterator<Item = Id> {
        let indices = match self {
            Self::Owner(_) => 0..1,
            Self::Outputs { indices, .. } => indices.clone(),
        };
        indices.map(move |index| match self {
            Self::Owner(Owner::Record(id) | Owner::Decision { handoff: id, .. }) => *id,
            Self::Outputs { commit, reader: Some(reader), .. } => commit.nth(index).with(reader),
            Self::Outputs { commit, reader: None, .. } => commit.nth(index),
        })
    }
}
