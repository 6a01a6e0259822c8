//! The record of a reorg.

use proofmill_pipeline::task::{Fork, Id};
use proofmill_store::{Entry, Key, Kind, Record};
use serde::{Deserialize, Serialize};

/// The start of a fork. It is never removed, so no watch can skip it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cancel {
    /// The new fork.
    pub fork: Fork,
    /// The first block that it replaces.
    pub from: u64,
    /// What plain clients had published up to this position belongs to the old fork.
    #[serde(rename = "mailbox_end")]
    pub(crate) ingress_end: u64,
    /// Lets its author know it again after a write that timed out.
    pub(crate) author: Id,
}

impl Record for Cancel {
    const KIND: Kind = Kind::Cancel;
}

impl Cancel {
    pub(crate) fn key(fork: Fork) -> Key {
        Self::named(&fork.to_string())
    }

    /// A process that remembers a cancel which the store has lost would discard new blocks.
    pub(crate) fn landmark(entry: &Entry) -> Option<(u64, String)> {
        let Self { fork, from, .. } =
            (entry.key.kind == Self::KIND).then(|| entry.decode().ok())??;
        (entry.key == Self::key(fork))
            .then(|| (fork.into(), format!("the cancel from block {from}")))
    }
}
