//! What can go wrong in making, reading and verifying a proof.

use crate::Hash;

/// Why a value could not be read, or a proof could not be made or verified.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The text is not a 32-byte hash.
    #[error("expected 0x and 64 hexadecimal digits, found {0:?}")]
    NotAHash(String),
    /// The hash holds a word that is no field element.
    #[error("{0} is not a Poseidon hash")]
    NotACommitment(Hash),
    /// The chunk does not fit into the circuit.
    #[error("the chunk has {transactions} transactions, and the circuit holds {capacity}")]
    ChunkTooLarge {
        /// The transactions in the chunk.
        transactions: usize,
        /// The most that the circuit takes.
        capacity: usize,
    },
    /// The input breaks a constraint, so no proof exists.
    #[error("the input does not satisfy the circuit: {0}")]
    Unsatisfied(String),
    /// The bytes are not an encoded proof.
    #[error("the proof's bytes are malformed")]
    Malformed,
    /// The proof names a verifier key that is not trusted.
    #[error("the proof comes from another circuit")]
    Foreign,
    /// The proof fails verification.
    #[error("the proof does not verify: {0}")]
    Invalid(String),
}

impl Error {
    pub(crate) fn unsatisfied(cause: impl std::fmt::Display) -> Self {
        Self::Unsatisfied(cause.to_string())
    }
}

impl TryFrom<String> for Hash {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        let mut hash = Self::default();
        match text.strip_prefix("0x").map(|digits| hex::decode_to_slice(digits, &mut hash.0)) {
            Some(Ok(())) => Ok(hash),
            _ => Err(Error::NotAHash(text.chars().take(80).collect())),
        }
    }
}
