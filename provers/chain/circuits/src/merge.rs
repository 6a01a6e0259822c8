//! The cyclic circuit that joins two adjacent proofs, each of a chunk or of an earlier merge.

use plonky2::iop::target::{BoolTarget, Target};
use plonky2::iop::witness::{PartialWitness, WitnessWrite};
use plonky2::plonk::circuit_data::VerifierCircuitTarget;
use plonky2::plonk::proof::ProofWithPublicInputsTarget;

use crate::field::F;
use crate::shape::{Builder, C, Circuit, D, Draft, SHAPE, connect_all, poseidon, select};
use crate::statement::{STATEMENT_LEN, StatementWires};
use crate::{Error, Key, Proof};

/// Merges proofs.
pub struct MergeCircuit {
    circuit: Circuit,
    chunk_key: Key,
    own_key: VerifierCircuitTarget,
    left: Child,
    right: Child,
}

impl MergeCircuit {
    /// Builds the circuit that merges proofs under `chunk_key`, and its own.
    pub fn new(chunk_key: &Key) -> Self {
        let mut draft = Draft::new();
        let own_key = draft.own_key.clone();
        let builder = &mut draft.builder;

        let constant_key = builder.constant_verifier_data(&chunk_key.data());
        let left = Child::new(builder, &constant_key, &own_key);
        let right = Child::new(builder, &constant_key, &own_key);
        let statement = join(builder, left.statement(), right.statement());

        let circuit = draft.build(&statement.to_vec());
        Self { circuit, chunk_key: chunk_key.clone(), own_key, left, right }
    }

    /// The key that verifies this circuit's proofs.
    pub fn key(&self) -> Key {
        Key::of(&self.circuit)
    }

    /// Proves the stretch from the start of `left` to the end of `right`.
    pub fn prove(&self, left: &Proof, right: &Proof) -> Result<Proof, Error> {
        self.prove_as(&self.key(), left, right)
    }

    /// No circuit can contain its own key, so the prover supplies it and may lie. This lets tests
    /// show that [`Proof::verify`] catches the lie.
    #[doc(hidden)]
    pub fn prove_as(&self, own_key: &Key, left: &Proof, right: &Proof) -> Result<Proof, Error> {
        let mut witness = PartialWitness::new();
        witness
            .set_verifier_data_target(&self.own_key, &own_key.data())
            .map_err(Error::unsatisfied)?;
        self.left.set(&mut witness, left, &self.chunk_key)?;
        self.right.set(&mut witness, right, &self.chunk_key)?;
        Proof::make(&self.circuit, witness)
    }
}

/// Constrains two stretches to meet, and returns the statement that covers both.
fn join(
    builder: &mut Builder,
    left: StatementWires<Target>,
    right: StatementWires<Target>,
) -> StatementWires<Target> {
    connect_all(builder, &left.end.to_vec(), &right.start.to_vec());

    // A side in which no block ends adds nothing, so chunking has no effect on the commitment.
    let only_right = builder.is_equal(left.start.block, left.end.block);
    let only_left = builder.is_equal(right.start.block, right.end.block);
    let commitment = poseidon(builder, &[&left.commitment, &right.commitment]);
    let commitment = select(builder, only_left, left.commitment, commitment);
    let commitment = select(builder, only_right, right.commitment, commitment);

    let transactions = builder.add(left.transactions, right.transactions);
    StatementWires { start: left.start, end: right.end, transactions, commitment }
}

/// A proof that the circuit verifies.
struct Child {
    is_chunk: BoolTarget,
    proof: ProofWithPublicInputsTarget<D>,
}

impl Child {
    fn new(
        builder: &mut Builder,
        chunk_key: &VerifierCircuitTarget,
        own_key: &VerifierCircuitTarget,
    ) -> Self {
        let is_chunk = builder.add_virtual_bool_target_safe();
        let proof = builder.add_virtual_proof_with_pis(&SHAPE);
        let key = builder.select_verifier_data(is_chunk, chunk_key, own_key);
        builder.verify_proof::<C>(&proof, &key, &SHAPE);

        // The child must name the key that verifies it. All merges in a tree then name the same
        // key, and the final verifier need only check the one that the root names.
        let hashes = [&key.circuit_digest].into_iter().chain(&key.constants_sigmas_cap.0);
        let key: Vec<_> = hashes.flat_map(|hash| hash.elements).collect();
        connect_all(builder, &proof.public_inputs[STATEMENT_LEN..], &key);

        Self { is_chunk, proof }
    }

    fn statement(&self) -> StatementWires<Target> {
        StatementWires::from_slice(&self.proof.public_inputs)
    }

    fn set(
        &self,
        witness: &mut PartialWitness<F>,
        proof: &Proof,
        chunk_key: &Key,
    ) -> Result<(), Error> {
        witness
            .set_bool_target(self.is_chunk, proof.names(chunk_key))
            .and_then(|()| witness.set_proof_with_pis_target(&self.proof, &proof.inner))
            .map_err(Error::unsatisfied)
    }
}
