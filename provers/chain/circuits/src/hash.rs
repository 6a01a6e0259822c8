//! The hashes of blocks and transactions.

use std::{array, fmt};

use plonky2::field::types::{Field, PrimeField64};
use serde::{Deserialize, Serialize};

use crate::field::F;

/// A hash enters a circuit as this many 32-bit limbs, since a field element holds less than 64.
pub(crate) const LIMBS: usize = 8;

/// The hash of a block or a transaction, written as `0x` and 64 hexadecimal digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Hash(pub [u8; 32]);

impl Hash {
    pub(crate) fn limbs(&self) -> [F; LIMBS] {
        let (limbs, _) = self.0.as_chunks();
        array::from_fn(|i| F::from_canonical_u32(u32::from_be_bytes(limbs[i])))
    }

    pub(crate) fn from_limbs(limbs: [F; LIMBS]) -> Option<Self> {
        let mut hash = Self::default();
        for (bytes, limb) in hash.0.as_chunks_mut().0.iter_mut().zip(limbs) {
            *bytes = u32::try_from(limb.to_canonical_u64()).ok()?.to_be_bytes();
        }
        Some(hash)
    }
}

impl From<Hash> for String {
    fn from(hash: Hash) -> Self {
        hash.to_string()
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{}", hex::encode(self.0))
    }
}
