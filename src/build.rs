//! What is compiled into this binary.

use proofmill_collector::Strategies;

/// What the commands need to know of the binary that they are in.
pub(crate) struct Build {
    pub composers: Vec<String>,
    pub strategies: Strategies,
}
