//! What can go wrong with the store.

use std::path::Path;

use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{Id, Role};

const MAX_QUOTED: usize = 500;
const GONE_BACK: &str = "the store has gone back in time";

/// The result of an operation on the store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What can go wrong with the store.
///
/// [`Records`](crate::Records) waits out `Unavailable` and `Full`; only a store returns them.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// No answer came. A write may have happened all the same.
    #[error("{0}")]
    Unavailable(String),
    /// The store has no room for the write.
    #[error("the store is full: {0}")]
    Full(String),
    /// The store cannot be used as it is set up.
    #[error("{0}")]
    Unusable(String),
    /// The server refuses this user, or something that it asked for.
    #[error("{0}")]
    Denied(String),
    /// Something was written by a later proofmill.
    #[error(
        "{what} has format version {found}, and this proofmill reads up to {known}: upgrade it"
    )]
    NewerFormat {
        /// What was read.
        what: String,
        /// Its version.
        found: u32,
        /// The newest that this build reads.
        known: u32,
    },
    /// A record or a blob is not what was written.
    #[error("{what} is damaged: {cause}")]
    Damaged {
        /// What was read.
        what: String,
        /// What is wrong with it.
        cause: String,
    },
    /// A blob was deleted, because all that needed it has ended.
    #[error("blob {0} is no longer kept")]
    Collected(Id),
    /// A local file could not be read or written.
    #[error("{0}")]
    Local(String),
    /// Two live processes have one name.
    #[error("another live {role} is named `{name}`: give each its own --name")]
    NameTaken {
        /// `agent` or `collector`.
        role: Role,
        /// The name that they share.
        name: String,
    },
}

impl Error {
    /// Whether the store has gone back in time. It must then be opened anew.
    pub fn is_rollback(&self) -> bool {
        // Not a variant of its own, which would break programs that match on all of them.
        matches!(self, Self::Local(text) if text.starts_with(GONE_BACK))
    }

    pub(crate) fn rollback(evidence: impl std::fmt::Display) -> Self {
        Self::Local(format!(
            "{GONE_BACK}, as after a restore or a lost disk ({evidence}): work that it no longer \
             has must be submitted again"
        ))
    }

    /// Whether a later try may succeed.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Full(_))
    }

    /// Says that `what` is damaged, in text that is short and safe to show.
    pub fn damaged(what: impl ToString, cause: impl ToString) -> Self {
        // Either may quote the damaged bytes.
        let quoted = |text: String| escaped(&text[..text.floor_char_boundary(MAX_QUOTED)]);
        Self::Damaged { what: quoted(what.to_string()), cause: quoted(cause.to_string()) }
    }

    /// Says of an error that it came from using `path`.
    pub fn local(path: &Path) -> impl Fn(std::io::Error) -> Self {
        move |cause| Self::Local(format!("cannot use {}: {cause}", path.display()))
    }
}
