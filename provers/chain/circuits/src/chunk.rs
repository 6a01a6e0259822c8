//! The circuit that proves a run of transactions within one block.

use plonky2::iop::target::{BoolTarget, Target};
use plonky2::iop::witness::{PartialWitness, WitnessWrite};
use plonky2::plonk::circuit_data::VerifierCircuitTarget;
use serde::{Deserialize, Serialize};

use crate::field::F;
use crate::hash::LIMBS;
use crate::shape::{Builder, Circuit, Draft, poseidon, select};
use crate::statement::{CURSOR_LEN, CursorWires, StatementWires};
use crate::{Commitment, Cursor, Error, Hash, Key, Proof, Statement};

/// A run of one block's transactions, with all that it takes to prove it alone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    /// Where the run starts.
    pub start: Cursor,
    /// The transactions' hashes, in order.
    pub transactions: Vec<Hash>,
    /// The block's own hash, if this is its last chunk.
    pub block_hash: Option<Hash>,
}

impl Chunk {
    /// What a proof of this chunk says, computed outside the circuit.
    pub fn statement(&self) -> Statement {
        let cursor = self.start.advance(&self.transactions);
        let (end, commitment) = match self.block_hash {
            Some(hash) => {
                (Cursor::before(cursor.block.saturating_add(1), hash), cursor.commit(&hash))
            }
            None => (cursor, Commitment::default()),
        };
        Statement {
            start: self.start,
            end,
            transactions: self.transactions.len() as u64,
            commitment,
        }
    }
}

/// Proves chunks.
pub struct ChunkCircuit {
    circuit: Circuit,
    own_key: VerifierCircuitTarget,
    start: CursorWires<Target>,
    transactions: Vec<OptionalHash>,
    block_hash: OptionalHash,
}

impl ChunkCircuit {
    /// Builds the circuit for chunks of up to `capacity` transactions.
    ///
    /// # Panics
    ///
    /// If so many do not fit into the circuit's rows. Each takes about eleven of 8,192.
    pub fn new(capacity: usize) -> Self {
        let mut draft = Draft::new();
        let builder = &mut draft.builder;

        let start = CursorWires::from_slice(&builder.add_virtual_targets(CURSOR_LEN));
        // These bounds keep counting from wrapping around the field.
        builder.range_check(start.block, 63);
        builder.range_check(start.index, 32);
        check_limbs(builder, start.parent_hash);
        let transactions: Vec<_> = (0..capacity).map(|_| OptionalHash::new(builder)).collect();
        let block_hash = OptionalHash::new(builder);

        let mut cursor = start;
        for transaction in &transactions {
            let absorbed = poseidon(builder, &[&cursor.running, &transaction.limbs]);
            cursor.running = select(builder, transaction.present, absorbed, cursor.running);
            cursor.index = builder.add(cursor.index, transaction.present.target);
        }

        // The last chunk seals its block, and leaves the cursor at the start of the next.
        let is_last = block_hash.present;
        let zero = builder.zero();
        let sealed = poseidon(builder, &[&cursor.to_vec(), &block_hash.limbs]);
        let statement = StatementWires {
            start,
            end: CursorWires {
                block: builder.add(cursor.block, is_last.target),
                parent_hash: select(builder, is_last, block_hash.limbs, cursor.parent_hash),
                index: builder.select(is_last, zero, cursor.index),
                running: select(builder, is_last, [zero; 4], cursor.running),
            },
            transactions: builder.sub(cursor.index, start.index),
            commitment: select(builder, is_last, sealed, [zero; 4]),
        };

        let own_key = draft.own_key.clone();
        Self { circuit: draft.build(&statement.to_vec()), own_key, start, transactions, block_hash }
    }

    /// The key that verifies this circuit's proofs.
    pub fn key(&self) -> Key {
        Key::of(&self.circuit)
    }

    /// Proves the stretch that `chunk` covers.
    pub fn prove(&self, chunk: &Chunk) -> Result<Proof, Error> {
        let (transactions, capacity) = (chunk.transactions.len(), self.transactions.len());
        if transactions > capacity {
            return Err(Error::ChunkTooLarge { transactions, capacity });
        }
        let mut witness = PartialWitness::new();
        witness
            .set_verifier_data_target(&self.own_key, &self.circuit.verifier_only)
            .and_then(|()| witness.set_target_arr(&self.start.to_vec(), &chunk.start.elements()))
            .map_err(Error::unsatisfied)?;
        for (i, wires) in self.transactions.iter().enumerate() {
            wires.set(&mut witness, chunk.transactions.get(i).copied())?;
        }
        self.block_hash.set(&mut witness, chunk.block_hash)?;
        Proof::make(&self.circuit, witness)
    }
}

/// An `Option<Hash>` in the circuit.
struct OptionalHash {
    present: BoolTarget,
    limbs: [Target; LIMBS],
}

impl OptionalHash {
    fn new(builder: &mut Builder) -> Self {
        let limbs = builder.add_virtual_target_arr();
        check_limbs(builder, limbs);
        Self { present: builder.add_virtual_bool_target_safe(), limbs }
    }

    fn set(&self, witness: &mut PartialWitness<F>, hash: Option<Hash>) -> Result<(), Error> {
        witness
            .set_bool_target(self.present, hash.is_some())
            .and_then(|()| witness.set_target_arr(&self.limbs, &hash.unwrap_or_default().limbs()))
            .map_err(Error::unsatisfied)
    }
}

fn check_limbs(builder: &mut Builder, limbs: [Target; LIMBS]) {
    for limb in limbs {
        builder.range_check(limb, 32);
    }
}
