//! What can go wrong with the ledger.

use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::Id;

const MAX_QUOTED: usize = 500;

/// The result of a ledger operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What can go wrong with the ledger.
///
/// A [`Ledger`](crate::Ledger) waits out `Unavailable` and `Full`; only a store returns them.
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
        role: crate::fleet::Role,
        /// The name that they share.
        name: String,
    },
}

impl Error {
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Full(_))
    }

    pub(crate) fn damaged(what: impl ToString, cause: impl ToString) -> Self {
        // Either may quote the damaged bytes.
        let quoted = |text: String| escaped(&text[..text.floor_char_boundary(MAX_QUOTED)]);
        Self::Damaged { what: quoted(what.to_string()), cause: quoted(cause.to_string()) }
    }
}
