//! The circuits of proofmill's built-in prover.
//!
//! A proof says that some stretch of a chain leads from one [`Cursor`] to another.
//! [`ChunkCircuit`] proves a stretch within one block, and [`MergeCircuit`] joins two that meet.
//! Neither checks its input first: what they refuse, their constraints refuse.
//!
//! plonky2's generics are slow to compile. So this crate depends on no other part of
//! proofmill, and its API is not generic.

mod chunk;
mod commitment;
mod compat;
mod error;
mod field;
mod hash;
mod key;
mod merge;
mod proof;
mod shape;
mod statement;

pub use chunk::{Chunk, ChunkCircuit};
pub use commitment::Commitment;
pub use error::Error;
pub use hash::Hash;
pub use key::Key;
pub use merge::MergeCircuit;
pub use proof::Proof;
pub use statement::{Cursor, Statement};
