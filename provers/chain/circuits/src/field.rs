//! The field in which the circuits work.

use plonky2::field::goldilocks_field::GoldilocksField;

pub(crate) type F = GoldilocksField;
