//! Why a block or a proof is rejected.

use proofmill_chain_circuits::Hash;

/// Why a block or a proof is rejected. The same input is always rejected again.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input is not shaped like a result of `eth_getBlockByNumber`.
    #[error("not an Ethereum block: {0}")]
    NotABlock(String),
    /// The input holds two versions of a block.
    #[error("the input has two different blocks with the number {0}")]
    ConflictingBlocks(u64),
    /// The payload is not shaped like a proof.
    #[error("not a proof of the built-in prover: {0}")]
    NotAProof(String),
    /// A circuit rejected its input, or a proof failed verification.
    #[error(transparent)]
    Circuit(#[from] proofmill_chain_circuits::Error),
    /// What stands beside a proof is not what it proves.
    #[error("the payload's `{0}` differs from what its proof attests")]
    Misstated(&'static str),
    /// A block does not name the one before as its parent.
    #[error(
        "broken parent link: block {block} names {named} as its parent, \
         but block {parent} has the hash {actual}"
    )]
    BrokenLink {
        /// The later block.
        block: u64,
        /// Its `parentHash`.
        named: Hash,
        /// The earlier block.
        parent: u64,
        /// The earlier block's `hash`.
        actual: Hash,
    },
    /// A proof is missing, repeated or out of order.
    #[error("expected a proof from {expected}, but got one from {found}")]
    NotAdjacent {
        /// Where the chain stands.
        expected: String,
        /// Where the proof starts.
        found: String,
    },
    /// Two proofs meet inside a block, but were made from different versions of it.
    #[error("two proofs disagree on the contents of block {0}")]
    Forked(u64),
    /// A batch starts or ends inside a block.
    #[error("the proof covers only a part of block {0}")]
    PartialBlock(u64),
    /// A batch covers a block that was not asked for.
    #[error("the proof covers block {0}, which is not in the input")]
    UnknownBlock(u64),
    /// A batch was made from another version of a block.
    #[error("the proof's {what} of block {block} differs from the input")]
    DifferentBlock {
        /// The block's number.
        block: u64,
        /// What differs.
        what: &'static str,
    },
    /// The batches ended before the input did.
    #[error("no proof covers block {0}")]
    Unproved(u64),
}
