//! What travels through a queue.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Fork, Id, Share, Tip, Trace};

/// The most files that one message carries. Their list lives in a record, whose size is limited.
pub const MAX_ATTACHMENTS: usize = 256;

/// A payload, and where it stands in the chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    /// Derived from the id of whatever made it.
    pub id: Id,
    /// The queue it was written to.
    pub queue: String,
    /// The stage or collector that wrote it. Empty if it was submitted.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub from: String,
    /// What it descends from.
    pub lineage: Lineage,
    /// `None` stands for an empty fan-out. Stages skip it; collectors learn that nothing will come.
    pub payload: Option<Payload>,
    /// Files that travel with the payload.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attachments: Vec<Attachment>,
}

impl Message {
    /// Every blob that the message needs.
    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        let payload = self.payload.as_ref().and_then(Payload::blob);
        payload.into_iter().chain(self.attachments.iter().map(|attachment| &attachment.blob))
    }
}

/// What an output inherits from its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    /// The blocks it covers.
    pub blocks: Blocks,
    /// The fork on which the last of those blocks was submitted.
    pub fork: Fork,
    /// The submitted message that it descends from.
    pub origin: Id,
    /// Its part of what the fan-outs since then have made.
    pub share: Share,
    /// Set for work that was submitted again, which must not meet the barriers of the first time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub round: Option<Id>,
    /// Whether a collector on its way gave up waiting for some of its members.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
    /// The span that made it, if it is traced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<Trace>,
}

impl Lineage {
    /// How far it reaches.
    pub fn tip(&self) -> Tip {
        Tip { block: self.blocks.last, fork: self.fork }
    }
}

/// Consecutive blocks, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Blocks {
    /// The lowest.
    pub first: u64,
    /// The highest.
    pub last: u64,
}

impl Blocks {
    /// A single block.
    pub fn one(block: u64) -> Self {
        Self { first: block, last: block }
    }

    /// Whether all of `other` lies within.
    pub fn contains(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }

    /// The shortest range that holds both.
    pub fn join(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }
}

impl fmt::Display for Blocks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            write!(f, "block {}", self.first)
        } else {
            write!(f, "blocks {}-{}", self.first, self.last)
        }
    }
}

/// One JSON value, on one line.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Payload {
    /// Small enough to live in the record.
    Inline(Box<RawValue>),
    /// Stored apart.
    Stored(Blob),
}

impl Payload {
    /// The blob that holds it, if one does.
    pub fn blob(&self) -> Option<&Blob> {
        match self {
            Self::Inline(_) => None,
            Self::Stored(blob) => Some(blob),
        }
    }
}

/// Bytes that are stored apart from the records that name them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    /// Where they are.
    pub id: Id,
    /// How many there are.
    pub size: u64,
    /// Their SHA-256, in hex.
    pub sha256: String,
}

/// A named file that travels with a payload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    /// A plain file name.
    pub name: String,
    /// Its content.
    pub blob: Blob,
}

impl Attachment {
    /// The attachments of an array's elements, each named after its element's index: `0-witness.bin`.
    pub fn of_array(elements: impl IntoIterator<Item = Vec<Self>>) -> Vec<Self> {
        let renamed = |(index, attachments): (usize, Vec<Self>)| {
            let rename = move |file: Self| Self { name: format!("{index}-{}", file.name), ..file };
            attachments.into_iter().map(rename)
        };
        elements.into_iter().enumerate().flat_map(renamed).collect()
    }
}
