//! Ethereum blocks, as far as the prover looks into them.

use proofmill_chain_circuits::{Chunk, Commitment, Cursor, Hash};
use proofmill_pipeline::json::read_task;
use serde_json::Value;

use crate::Error;

/// The most transactions in a chunk. The circuit has room for more, but then a mainnet block would
/// leave nothing to do in parallel.
pub(crate) const CHUNK_SIZE: usize = 128;

/// Checks that `json` is a block that the prover can read, and returns its number.
///
/// This builds no circuit, and knows nothing of other blocks.
pub fn check_block(json: &str) -> Result<u64, Error> {
    Block::parse(json).map(|block| block.number)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Block {
    pub(crate) number: u64,
    pub(crate) hash: Hash,
    pub(crate) parent_hash: Hash,
    pub(crate) transactions: Vec<Hash>,
}

impl Block {
    /// Reads a result of `eth_getBlockByNumber`, or the whole reply.
    pub(crate) fn parse(json: &str) -> Result<Self, Error> {
        Self::read(json).map_err(Error::NotABlock)
    }

    fn read(json: &str) -> Result<Self, String> {
        // The engine's reader, so that the two cannot disagree on a block's number.
        let task = read_task(json.as_bytes(), Some("number")).map_err(|error| error.cause)?;
        let block: Value = serde_json::from_str(&task.payload).map_err(|e| e.to_string())?;
        let hash = read_hash(&block["hash"], "hash")?;
        let parent_hash = read_hash(&block["parentHash"], "parentHash")?;
        let transactions = block["transactions"]
            .as_array()
            .ok_or("`transactions` is missing, or not an array")?
            .iter()
            .enumerate()
            .map(|(i, transaction)| match transaction {
                Value::Object(_) => {
                    read_hash(&transaction["hash"], &format!("transactions[{i}].hash"))
                }
                _ => read_hash(transaction, &format!("transactions[{i}]")),
            })
            .collect::<Result<_, _>>()?;
        Ok(Self { number: task.block, hash, parent_hash, transactions })
    }

    /// The block in pieces that can be proved apart. An empty block has one empty chunk.
    pub(crate) fn chunks(&self) -> Vec<Chunk> {
        let mut chunks = Vec::new();
        let (mut start, mut rest) = (self.start(), &self.transactions[..]);
        loop {
            let (run, after) = rest.split_at(rest.len().min(CHUNK_SIZE));
            let block_hash = after.is_empty().then_some(self.hash);
            chunks.push(Chunk { start, transactions: run.to_vec(), block_hash });
            if after.is_empty() {
                return chunks;
            }
            (start, rest) = (start.advance(run), after);
        }
    }

    /// Binds the block's number, parent, transactions and hash.
    pub(crate) fn commitment(&self) -> Commitment {
        self.start().advance(&self.transactions).commit(&self.hash)
    }

    fn start(&self) -> Cursor {
        Cursor::before(self.number, self.parent_hash)
    }
}

fn read_hash(value: &Value, name: &str) -> Result<Hash, String> {
    match value {
        Value::String(text) => Hash::try_from(text.clone()).map_err(|e| format!("`{name}`: {e}")),
        Value::Null => Err(format!("`{name}` is missing")),
        _ => Err(format!("`{name}` is not a string")),
    }
}
