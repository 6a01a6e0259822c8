//! The processes between an agent and its provers.
//!
//! ```text
//! agent ── launcher ── init ── first process, which becomes the prover
//! ```
//!
//! The *launcher* is the agent's executable started once more. It is small, has one thread and
//! holds no secret, so it forks quickly and its forks may run ordinary Rust. It forks an *init* for
//! each sandbox, which makes the namespaces, is their process 1, and kills everything in them when
//! the prover ends or the agent's socket closes. Neither depends on any thread of the agent.

mod exec;
mod first;
mod init;
mod launcher;
mod mounts;
pub(crate) mod privileges;
mod reaper;
mod sys;
pub(crate) mod wire;

pub(crate) use exec::{LAUNCHER_VARIABLE, SELF, finish, loader_path};
pub(crate) use init::enter_new_network;
pub(crate) use launcher::{Launcher, serve};
