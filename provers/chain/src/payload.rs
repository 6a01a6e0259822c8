//! Proofs as they travel between stages.

use base64::prelude::{BASE64_STANDARD, Engine};
use proofmill_chain_circuits::{Cursor, Proof, Statement};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::keys::KEYS;
use crate::tree::Tree;

/// A proof as JSON. Nothing in it is trusted until [`Payload::verify`] has passed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Payload {
    /// A readable copy of the proof's public inputs.
    pub(crate) statement: Statement,
    /// The blocks that end within the stretch.
    pub(crate) blocks: Tree,
    /// The proof, in base64.
    pub(crate) proof: String,
}

impl Payload {
    pub(crate) fn new(proof: &Proof, blocks: Tree) -> Self {
        let statement = *proof.statement();
        Self { statement, blocks, proof: BASE64_STANDARD.encode(proof.to_bytes()) }
    }

    /// Verifies the proof, and all that is said beside it.
    pub(crate) fn verify(&self) -> Result<Proof, Error> {
        let bytes = BASE64_STANDARD
            .decode(&self.proof)
            .map_err(|cause| Error::NotAProof(format!("`proof` is not base64: {cause}")))?;
        let proof = Proof::from_bytes(&bytes)?;
        proof.verify(&*KEYS)?;

        if *proof.statement() != self.statement {
            return Err(Error::Misstated("statement"));
        }
        let Statement { start, end, commitment, .. } = self.statement;
        let blocks = end.block.checked_sub(start.block);
        if blocks != Some(self.blocks.leaves().len() as u64)
            || self.blocks.root() != Some(commitment)
        {
            return Err(Error::Misstated("blocks"));
        }
        Ok(proof)
    }
}

/// Explains why a proof from `start` cannot follow one that reaches `end`.
///
/// The merge circuit demands the same, but cannot say what is wrong.
pub(crate) fn check_adjacent(end: &Cursor, start: &Cursor) -> Result<(), Error> {
    if end == start {
        return Ok(());
    }
    if (end.block, end.index) != (start.block, start.index) {
        return Err(Error::NotAdjacent { expected: end.to_string(), found: start.to_string() });
    }
    Err(match end.block.checked_sub(1) {
        Some(parent) if end.index == 0 && end.parent_hash != start.parent_hash => {
            let (named, actual) = (start.parent_hash, end.parent_hash);
            Error::BrokenLink { block: start.block, named, parent, actual }
        }
        _ => Error::Forked(start.block),
    })
}
