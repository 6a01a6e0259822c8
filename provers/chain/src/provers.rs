//! The Composer provers that the pipeline's stages name.

use proofmill_chain_circuits::{Chunk, ChunkCircuit, MergeCircuit};
use proofmill_provers::{Prover, ProverError, Registry, Task};
use serde_json::value::RawValue;

use crate::Error;
use crate::block::{Block, CHUNK_SIZE};
use crate::keys::KEYS;
use crate::payload::{Payload, check_adjacent};
use crate::tree::Tree;

/// Adds the provers `chain-split`, `chain-chunk` and `chain-aggregate`.
///
/// This builds nothing. Each worker builds the one circuit that its own prover needs.
pub fn register(registry: &mut Registry) {
    registry
        .register("chain-split", || Ok(Splitter))
        .register("chain-chunk", || Ok(ChunkProver::new()))
        .register("chain-aggregate", || Ok(Aggregator::new()));
}

/// A fault in a task's input, which no further attempt can mend.
fn permanent(error: impl Into<ProverError>) -> ProverError {
    error.into().permanent()
}

/// Splits a block into chunks.
pub(crate) struct Splitter;

impl Prover<Box<RawValue>, Vec<Chunk>> for Splitter {
    fn prove(&mut self, block: &Box<RawValue>, _: &mut Task) -> Result<Vec<Chunk>, ProverError> {
        Ok(Block::parse(block.get()).map_err(permanent)?.chunks())
    }
}

/// Proves a chunk.
pub(crate) struct ChunkProver {
    pub(crate) circuit: ChunkCircuit,
}

impl ChunkProver {
    pub(crate) fn new() -> Self {
        Self { circuit: ChunkCircuit::new(CHUNK_SIZE) }
    }
}

impl Prover<Chunk, Payload> for ChunkProver {
    fn prove(&mut self, chunk: &Chunk, _: &mut Task) -> Result<Payload, ProverError> {
        let proof = self.circuit.prove(chunk).map_err(permanent)?;
        let sealed = chunk.block_hash.map(|_| Tree::leaf(proof.statement().commitment));
        Ok(Payload::new(&proof, sealed.unwrap_or_default()))
    }

    fn verify(&self, chunk: &Chunk, output: &Payload, _: &Task) -> Result<(), ProverError> {
        if *output.verify()?.statement() != chunk.statement() {
            return Err("the proof is of another chunk".into());
        }
        Ok(())
    }
}

/// Merges adjacent proofs, of chunks, blocks or batches, into one.
pub(crate) struct Aggregator {
    pub(crate) circuit: MergeCircuit,
}

impl Aggregator {
    pub(crate) fn new() -> Self {
        let [chunk_key, _] = &*KEYS;
        Self { circuit: MergeCircuit::new(chunk_key) }
    }
}

impl Prover<Vec<Payload>, Payload> for Aggregator {
    fn prove(&mut self, parts: &Vec<Payload>, _: &mut Task) -> Result<Payload, ProverError> {
        // All is checked first, so that a bad input costs no proving and gets a clear message.
        let mut proofs = Vec::new();
        for (i, part) in parts.iter().enumerate() {
            let which =
                |e: Error| permanent(e).context(format!("proof {} of {}", i + 1, parts.len()));
            proofs.push(part.verify().map_err(which)?);
        }
        for [left, right] in parts.array_windows() {
            check_adjacent(&left.statement.end, &right.statement.start).map_err(permanent)?;
        }

        let mut proofs = proofs.into_iter();
        let first = proofs.next().ok_or_else(|| permanent("there are no proofs to aggregate"))?;
        let proof = proofs.try_fold(first, |left, right| self.circuit.prove(&left, &right))?;
        let blocks = parts.iter().map(|part| part.blocks.clone()).fold(Tree::default(), Tree::join);
        Ok(Payload::new(&proof, blocks))
    }

    fn verify(&self, parts: &Vec<Payload>, output: &Payload, _: &Task) -> Result<(), ProverError> {
        output.verify()?;
        let covers_all = parts.first().map(|part| part.statement.start)
            == Some(output.statement.start)
            && parts.last().map(|part| part.statement.end) == Some(output.statement.end)
            && parts.iter().flat_map(|part| part.blocks.leaves()).eq(output.blocks.leaves());
        if !covers_all {
            return Err("the proof does not cover the proofs that went into it".into());
        }
        Ok(())
    }
}
