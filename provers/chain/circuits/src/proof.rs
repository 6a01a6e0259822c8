//! Proofs: their bytes and their verification.

use plonky2::field::extension::Extendable;
use plonky2::field::types::Field64;
use plonky2::gates::gate::GateRef;
use plonky2::hash::hash_types::RichField;
use plonky2::iop::generator::WitnessGeneratorRef;
use plonky2::iop::witness::PartialWitness;
use plonky2::plonk::circuit_data::{CommonCircuitData, VerifierCircuitData};
use plonky2::plonk::proof::ProofWithPublicInputs;
use plonky2::recursion::cyclic_recursion::check_cyclic_proof_verifier_data;
use plonky2::util::serialization::{
    GateSerializer, IoError, IoResult, Read, Remaining, WitnessGeneratorSerializer,
};

use crate::field::F;
use crate::shape::{C, Circuit, D, SHAPE};
use crate::{Error, Key, Statement};

/// A proof from either circuit. Its statement means nothing until [`Proof::verify`] has passed.
#[derive(Clone)]
pub struct Proof {
    pub(crate) inner: ProofWithPublicInputs<F, C, D>,
    statement: Statement,
}

impl Proof {
    /// Reads untrusted bytes. A proof has exactly one encoding.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = CanonicalReader(bytes);
        match reader.read_proof_with_public_inputs(&SHAPE) {
            Ok(inner) if reader.is_empty() => Self::new(inner),
            _ => Err(Error::Malformed),
        }
    }

    /// The bytes that [`Proof::from_bytes`] reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.inner.to_bytes()
    }

    /// What the proof claims.
    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// Checks that the proof names one of the `trusted` keys, and holds under that key.
    pub fn verify(&self, trusted: &[Key]) -> Result<(), Error> {
        let key = trusted.iter().find(|key| self.names(key)).ok_or(Error::Foreign)?;
        let verifier = VerifierCircuitData { verifier_only: key.data(), common: SHAPE.clone() };
        verifier.verify(self.inner.clone()).map_err(|cause| Error::Invalid(cause.to_string()))
    }

    pub(crate) fn names(&self, key: &Key) -> bool {
        check_cyclic_proof_verifier_data(&self.inner, &key.data(), &SHAPE).is_ok()
    }

    pub(crate) fn make(circuit: &Circuit, witness: PartialWitness<F>) -> Result<Self, Error> {
        Self::new(circuit.prove(witness).map_err(Error::unsatisfied)?)
    }

    fn new(inner: ProofWithPublicInputs<F, C, D>) -> Result<Self, Error> {
        let statement =
            Statement::from_public_inputs(&inner.public_inputs).ok_or(Error::Malformed)?;
        Ok(Self { inner, statement })
    }
}

/// Refuses words outside the field, which plonky2's reader takes, or panics on in a debug build.
///
/// Apart from single length bytes, a proof consists of such words only.
struct CanonicalReader<'a>(&'a [u8]);

impl Read for CanonicalReader<'_> {
    fn read_exact(&mut self, buffer: &mut [u8]) -> IoResult<()> {
        let bytes = self.0.split_off(..buffer.len()).ok_or(IoError)?;
        if bytes.as_chunks().0.iter().any(|&word| u64::from_le_bytes(word) >= F::ORDER) {
            return Err(IoError);
        }
        buffer.copy_from_slice(bytes);
        Ok(())
    }

    // The trait asks for these two, but a proof holds neither gates nor generators.
    fn read_gate<E: RichField + Extendable<N>, const N: usize>(
        &mut self,
        _: &dyn GateSerializer<E, N>,
        _: &CommonCircuitData<E, N>,
    ) -> IoResult<GateRef<E, N>> {
        Err(IoError)
    }

    fn read_generator<E: RichField + Extendable<N>, const N: usize>(
        &mut self,
        _: &dyn WitnessGeneratorSerializer<E, N>,
        _: &CommonCircuitData<E, N>,
    ) -> IoResult<WitnessGeneratorRef<E, N>> {
        Err(IoError)
    }
}

impl Remaining for CanonicalReader<'_> {
    fn remaining(&self) -> usize {
        self.0.len()
    }
}
