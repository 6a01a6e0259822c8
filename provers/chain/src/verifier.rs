//! Checks batch proofs against the blocks that they should cover.

use std::collections::BTreeMap;

use proofmill_chain_circuits::{Cursor, Statement};
use serde::Serialize;

use crate::Error;
use crate::block::Block;
use crate::payload::{Payload, check_adjacent};

/// Verifies the batch proofs of a chain, one after another. It builds no circuit.
#[derive(Debug)]
pub struct Verifier {
    /// The blocks that no batch has covered yet.
    waiting: BTreeMap<u64, Block>,
    /// Where the last batch ended.
    tip: Option<Cursor>,
}

/// What a verified batch proof attests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Batch {
    /// The first block that it covers.
    pub first_block: u64,
    /// The last block that it covers.
    pub last_block: u64,
    /// The transactions in those blocks.
    pub transactions: u64,
    /// The commitment to the blocks, as `0x` and 64 hexadecimal digits.
    pub commitment: String,
    /// The size of the proof, before base64.
    pub proof_bytes: usize,
}

impl Verifier {
    /// A verifier for the given JSON blocks, in any order.
    pub fn new(blocks: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let mut waiting = BTreeMap::new();
        for json in blocks {
            let block = Block::parse(json.as_ref())?;
            if *waiting.entry(block.number).or_insert_with(|| block.clone()) != block {
                return Err(Error::ConflictingBlocks(block.number));
            }
        }
        Ok(Self { waiting, tip: None })
    }

    /// Verifies the JSON payload of the next batch. After an error, that batch is still expected.
    pub fn verify(&mut self, payload: &str) -> Result<Batch, Error> {
        let payload: Payload =
            serde_json::from_str(payload).map_err(|cause| Error::NotAProof(cause.to_string()))?;
        let proof = payload.verify()?;
        let Statement { start, end, transactions, commitment } = payload.statement;

        self.check_start(&start)?;
        let inside_block = |at: &&Cursor| **at != Cursor::before(at.block, at.parent_hash);
        if let Some(cursor) = [start, end].iter().find(inside_block) {
            return Err(Error::PartialBlock(cursor.block));
        }
        if start == end {
            return Err(Error::Unproved(start.block));
        }
        self.check_blocks(&payload)?;

        self.waiting = self.waiting.split_off(&end.block);
        self.tip = Some(end);
        Ok(Batch {
            first_block: start.block,
            last_block: end.block - 1,
            transactions,
            commitment: commitment.to_string(),
            proof_bytes: proof.to_bytes().len(),
        })
    }

    /// Checks that the batches so far have covered every block.
    pub fn finish(&self) -> Result<(), Error> {
        self.waiting.keys().next().map_or(Ok(()), |&block| Err(Error::Unproved(block)))
    }

    /// A batch goes on from the last one, or starts at the lowest block.
    fn check_start(&self, start: &Cursor) -> Result<(), Error> {
        match (&self.tip, self.waiting.keys().next()) {
            (Some(tip), _) => check_adjacent(tip, start),
            (None, Some(&lowest)) if lowest < start.block => Err(Error::Unproved(lowest)),
            (None, _) => Ok(()),
        }
    }

    /// The commitments alone bind everything. The two hashes come first for a clearer message.
    fn check_blocks(&self, payload: &Payload) -> Result<(), Error> {
        let Statement { start, end, .. } = payload.statement;
        for (number, commitment) in (start.block..end.block).zip(payload.blocks.leaves()) {
            let block = self.waiting.get(&number).ok_or(Error::UnknownBlock(number))?;
            let what = if number == start.block && block.parent_hash != start.parent_hash {
                "parent hash"
            } else if number + 1 == end.block && block.hash != end.parent_hash {
                "hash"
            } else if block.commitment() != commitment {
                "commitment"
            } else {
                continue;
            };
            return Err(Error::DifferentBlock { block: number, what });
        }
        Ok(())
    }
}
