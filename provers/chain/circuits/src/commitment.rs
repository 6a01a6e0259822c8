//! Commitments, as computed outside a circuit.
//!
//! Each of the three operations hashes a fixed number of elements, and no two the same number of
//! Poseidon blocks. That keeps them apart without tags.

use std::{array, fmt};

use plonky2::field::types::{Field, Field64, PrimeField64};
use plonky2::hash::poseidon::PoseidonHash;
use plonky2::plonk::config::Hasher;
use serde::{Deserialize, Serialize};

use crate::field::F;
use crate::{Error, Hash};

/// A Poseidon hash, written as its four field elements in hexadecimal. The default, all zeros,
/// commits to nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Hash", into = "Hash")]
pub struct Commitment(pub(crate) [F; 4]);

impl Commitment {
    /// Extends a running commitment by one transaction.
    pub(crate) fn absorb(self, transaction: &Hash) -> Self {
        Self::of(&[&self.0, &transaction.limbs()])
    }

    /// The commitment to two runs of blocks, one after the other.
    #[must_use]
    pub fn join(self, next: Self) -> Self {
        Self::of(&[&self.0, &next.0])
    }

    pub(crate) fn of(parts: &[&[F]]) -> Self {
        Self(PoseidonHash::hash_no_pad(&parts.concat()).elements)
    }
}

impl TryFrom<Hash> for Commitment {
    type Error = Error;

    fn try_from(hash: Hash) -> Result<Self, Error> {
        let words: [u64; 4] = array::from_fn(|i| u64::from_be_bytes(hash.0.as_chunks().0[i]));
        if words.iter().any(|&word| word >= F::ORDER) {
            return Err(Error::NotACommitment(hash));
        }
        Ok(Self(words.map(F::from_canonical_u64)))
    }
}

impl From<Commitment> for Hash {
    fn from(commitment: Commitment) -> Self {
        let words = commitment.0.map(|element| element.to_canonical_u64().to_be_bytes());
        Self(array::from_fn(|i| words.as_flattened()[i]))
    }
}

impl fmt::Display for Commitment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Hash::from(*self).fmt(f)
    }
}
