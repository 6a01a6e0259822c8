//! What a proof says, and how that lies in its public inputs.

use std::{array, fmt};

use plonky2::field::types::{Field, PrimeField64};
use serde::{Deserialize, Serialize};

use crate::field::F;
use crate::hash::LIMBS;
use crate::{Commitment, Hash};

/// A place in a chain: in front of a transaction, or at the start of a block.
///
/// The end of a block is the start of the next. So two stretches are adjacent, with consecutive
/// numbers and the right parent, exactly if one's end equals the other's start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The number of the block that the cursor is in.
    pub block: u64,
    /// The hash of the block before it.
    pub parent_hash: Hash,
    /// How many of the block's transactions lie behind the cursor.
    pub index: u64,
    /// The running commitment to those transactions.
    pub running: Commitment,
}

impl Cursor {
    /// The commitment to the block called `hash`, from the cursor behind its last transaction.
    pub fn commit(&self, hash: &Hash) -> Commitment {
        Commitment::of(&[&self.elements(), &hash.limbs()])
    }

    /// The start of a block.
    pub fn before(block: u64, parent_hash: Hash) -> Self {
        Self { block, parent_hash, index: 0, running: Commitment::default() }
    }

    /// The place behind the given further transactions of the same block.
    #[must_use]
    pub fn advance(self, transactions: &[Hash]) -> Self {
        Self {
            index: self.index.saturating_add(transactions.len() as u64),
            running: transactions.iter().fold(self.running, Commitment::absorb),
            ..self
        }
    }

    pub(crate) fn elements(&self) -> Vec<F> {
        CursorWires {
            block: F::from_noncanonical_u64(self.block),
            parent_hash: self.parent_hash.limbs(),
            index: F::from_noncanonical_u64(self.index),
            running: self.running.0,
        }
        .to_vec()
    }

    fn from_wires(wires: CursorWires<F>) -> Option<Self> {
        Some(Self {
            block: wires.block.to_canonical_u64(),
            parent_hash: Hash::from_limbs(wires.parent_hash)?,
            index: wires.index.to_canonical_u64(),
            running: Commitment(wires.running),
        })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.index {
            0 => write!(f, "the start of block {}", self.block),
            index => write!(f, "transaction {index} of block {}", self.block),
        }
    }
}

/// The public claim of a proof: the chain leads from `start` to `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    /// Where the stretch starts.
    pub start: Cursor,
    /// Where the next stretch starts.
    pub end: Cursor,
    /// How many transactions lie between.
    pub transactions: u64,
    /// The commitment to the blocks that end within the stretch.
    pub commitment: Commitment,
}

impl Statement {
    pub(crate) fn from_public_inputs(inputs: &[F]) -> Option<Self> {
        let wires = StatementWires::from_slice(inputs);
        Some(Self {
            start: Cursor::from_wires(wires.start)?,
            end: Cursor::from_wires(wires.end)?,
            transactions: wires.transactions.to_canonical_u64(),
            commitment: Commitment(wires.commitment),
        })
    }
}

pub(crate) const CURSOR_LEN: usize = 1 + LIMBS + 1 + 4;
pub(crate) const STATEMENT_LEN: usize = 2 * CURSOR_LEN + 1 + 4;

/// A [`Cursor`] as a circuit's targets, or as their values.
#[derive(Clone, Copy)]
pub(crate) struct CursorWires<T> {
    pub(crate) block: T,
    pub(crate) parent_hash: [T; LIMBS],
    pub(crate) index: T,
    pub(crate) running: [T; 4],
}

impl<T: Copy> CursorWires<T> {
    pub(crate) fn from_slice(wires: &[T]) -> Self {
        Self {
            block: wires[0],
            parent_hash: array::from_fn(|i| wires[1 + i]),
            index: wires[1 + LIMBS],
            running: array::from_fn(|i| wires[2 + LIMBS + i]),
        }
    }

    pub(crate) fn to_vec(self) -> Vec<T> {
        [&[self.block][..], &self.parent_hash, &[self.index], &self.running].concat()
    }
}

/// A [`Statement`] as a circuit's targets, or as their values.
#[derive(Clone, Copy)]
pub(crate) struct StatementWires<T> {
    pub(crate) start: CursorWires<T>,
    pub(crate) end: CursorWires<T>,
    pub(crate) transactions: T,
    pub(crate) commitment: [T; 4],
}

impl<T: Copy> StatementWires<T> {
    pub(crate) fn from_slice(wires: &[T]) -> Self {
        Self {
            start: CursorWires::from_slice(wires),
            end: CursorWires::from_slice(&wires[CURSOR_LEN..]),
            transactions: wires[2 * CURSOR_LEN],
            commitment: array::from_fn(|i| wires[2 * CURSOR_LEN + 1 + i]),
        }
    }

    pub(crate) fn to_vec(self) -> Vec<T> {
        let (start, end) = (self.start.to_vec(), self.end.to_vec());
        [&start[..], &end, &[self.transactions], &self.commitment].concat()
    }
}
