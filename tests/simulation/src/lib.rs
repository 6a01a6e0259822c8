//! A seeded simulation: the real agents, collectors and ledger, on a simulated store and clock.
//!
//! A seed chooses a pipeline, a workload and a storm of faults, and always replays alike.
//!
//! ```text
//! cargo test -p proofmill-simulation                             # seeds 0..1000
//! SIM_SEEDS=1000..50000 cargo test -p proofmill-simulation hold  # more of them
//! SIM_SEEDS=417 cargo test -p proofmill-simulation hold          # one, with every write and fault shown
//! SIM_SEEDS=60..900 cargo test -p proofmill-simulation large     # the same for large fleets
//! ```
#![cfg(test)]

mod audit;
mod bus;
mod disk;
mod fleet;
mod leaks;
mod link;
mod operator;
mod prover;
mod restore;
mod sabotage;
mod scenario;
mod scheduling;
mod seeds;
mod storm;
mod sweep;
mod witness;
mod world;
