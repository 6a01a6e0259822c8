//! What can go wrong.

/// Why a source stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The endpoint or the settings will never do.
    #[error("{0}")]
    Unusable(String),
    /// The source cannot tell where the chain forked.
    #[error(
        "the chain has changed at or before block {0}, the oldest whose hash is kept: \
         find the first changed block, run `proofmill cancel --from-block N`, and start again"
    )]
    TooDeep(u64),
    /// The ledger failed.
    #[error(transparent)]
    Ledger(#[from] proofmill_store::Error),
}

pub(crate) type Result<T> = std::result::Result<T, Error>;
