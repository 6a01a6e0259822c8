//! The decision that ends a task or closes a barrier, in a form that anyone can apply.

use serde::{Deserialize, Serialize};

use super::{Blob, Id, Message, Tip};

/// The messages to send on, and the collector inputs that they use up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    /// The id of output `n` is `id.nth(n)`.
    pub id: Id,
    /// In the order in which they are released.
    pub outputs: Vec<Message>,
    /// The inputs that went into the outputs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<Id>,
    /// Set if the members stay, because a reorg could cancel the outputs and leave some members standing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_members: Option<Tip>,
}

impl Commit {
    /// One that uses up no inputs.
    pub fn new(id: Id, outputs: Vec<Message>) -> Self {
        Self { id, outputs, members: Vec::new(), keep_members: None }
    }
}

/// A [`Commit`] as a record holds it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredCommit {
    /// The commit's id, by which a sweep knows that the record still holds it.
    pub id: Id,
    /// The commit itself.
    pub body: CommitBody,
    /// None of its outputs can be at or before this position in the log of results.
    pub log_floor: u64,
}

/// Where a stored commit is.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CommitBody {
    /// In the record.
    Inline(Commit),
    /// Stored apart, as a large fan-out needs.
    Stored(Blob),
}

impl StoredCommit {
    /// Its own blob, and those of its outputs. Outputs that are stored apart count if `read` has them.
    pub fn blobs<'a>(&'a self, read: Option<&'a Commit>) -> Vec<&'a Blob> {
        let (own, commit) = match &self.body {
            CommitBody::Stored(blob) => (Some(blob), read),
            CommitBody::Inline(commit) => (None, Some(commit)),
        };
        let outputs = commit.into_iter().flat_map(|commit| &commit.outputs);
        outputs.flat_map(Message::blobs).chain(own).collect()
    }
}
