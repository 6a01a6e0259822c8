//! What both circuits share, so that one verifier gadget can check proofs of either.
//!
//! They have the same size, the same kinds of gate and the same public inputs: a statement, then
//! the verifier key of the circuit that made the proof.

use std::array;
use std::sync::LazyLock;

use plonky2::gates::noop::NoopGate;
use plonky2::hash::poseidon::PoseidonHash;
use plonky2::iop::target::{BoolTarget, Target};
use plonky2::plonk::circuit_builder::CircuitBuilder;
use plonky2::plonk::circuit_data::{
    CircuitConfig, CircuitData, CommonCircuitData, VerifierCircuitTarget,
};
use plonky2::plonk::config::PoseidonGoldilocksConfig;

use crate::field::F;
use crate::statement::STATEMENT_LEN;

pub(crate) const D: usize = 2;
pub(crate) type C = PoseidonGoldilocksConfig;
pub(crate) type Builder = CircuitBuilder<F, D>;
pub(crate) type Circuit = CircuitData<F, C, D>;
type Shape = CommonCircuitData<F, D>;

/// 8,192 rows are the fewest that hold two verifiers.
const ROW_BITS: usize = 13;

/// The merge circuit needs its own shape before it is built. A far smaller circuit has the same
/// kinds of gate: one that checks a single query of some blank proof.
pub(crate) static SHAPE: LazyLock<Shape> = LazyLock::new(|| {
    let mut blank = Draft::new().shape();
    blank.config.fri_config.num_query_rounds = 1;
    blank.fri_params.config.num_query_rounds = 1;

    let mut draft = Draft::new();
    let proof = draft.builder.add_virtual_proof_with_pis(&blank);
    draft.builder.verify_proof::<C>(&proof, &draft.own_key, &blank);
    draft.allow_gates(&blank);
    draft.shape()
});

/// A circuit under construction, with its public inputs in place.
pub(crate) struct Draft {
    pub(crate) builder: Builder,
    pub(crate) own_key: VerifierCircuitTarget,
    statement: Vec<Target>,
}

impl Draft {
    pub(crate) fn new() -> Self {
        let mut builder = Builder::new(CircuitConfig::standard_recursion_config());
        let statement = builder.add_virtual_public_input_arr::<STATEMENT_LEN>().to_vec();
        let own_key = builder.add_verifier_data_public_inputs();
        Self { builder, own_key, statement }
    }

    /// Makes `statement` public, and builds the circuit in the shared shape.
    pub(crate) fn build(mut self, statement: &[Target]) -> Circuit {
        connect_all(&mut self.builder, &self.statement, statement);
        self.allow_gates(&SHAPE);
        let rows = self.builder.num_gates();
        // Building rounds up to a power of two, so just over half is enough.
        for _ in rows..=1 << (ROW_BITS - 1) {
            self.builder.add_gate(NoopGate, Vec::new());
        }
        let circuit = self.builder.build::<C>();
        assert!(
            circuit.common == *SHAPE,
            "a circuit of {rows} rows with the gates {:?} does not fit 2^{ROW_BITS} rows of {:?}",
            circuit.common.gates,
            SHAPE.gates,
        );
        circuit
    }

    /// The shape that this circuit would have if it were padded, without the cost of building that.
    fn shape(mut self) -> Shape {
        self.builder.add_gate(NoopGate, Vec::new());
        let shape = self.builder.mock_build::<C>().common;
        Shape {
            trace_degree_bits: ROW_BITS,
            public_initial_degree_bits: ROW_BITS,
            fri_params: shape.config.fri_config.fri_params(ROW_BITS, shape.config.zero_knowledge),
            ..shape
        }
    }

    fn allow_gates(&mut self, shape: &Shape) {
        for gate in &shape.gates {
            self.builder.add_gate_to_gate_set(gate.clone());
        }
    }
}

/// Constrains two lists of targets to be equal.
pub(crate) fn connect_all(builder: &mut Builder, these: &[Target], those: &[Target]) {
    assert_eq!(these.len(), those.len());
    for (&this, &that) in these.iter().zip(those) {
        builder.connect(this, that);
    }
}

/// `if condition { then } else { otherwise }`.
pub(crate) fn select<const N: usize>(
    builder: &mut Builder,
    condition: BoolTarget,
    then: [Target; N],
    otherwise: [Target; N],
) -> [Target; N] {
    array::from_fn(|i| builder.select(condition, then[i], otherwise[i]))
}

/// The Poseidon hash of the parts, one after another.
pub(crate) fn poseidon(builder: &mut Builder, parts: &[&[Target]]) -> [Target; 4] {
    builder.hash_n_to_hash_no_pad::<PoseidonHash>(parts.concat()).elements
}
