//! Runs zero-knowledge provers on fleets of GPU hosts.
//!
//! This library is the whole `proofmill` command. A binary of your own adds its provers to it:
//!
//! ```no_run
//! use proofmill::{Proofmill, Prover, ProverError, Task};
//!
//! struct Square;
//!
//! impl Prover<u64, u128> for Square {
//!     fn prove(&mut self, block: &u64, _: &mut Task) -> Result<u128, ProverError> {
//!         Ok(u128::from(*block).pow(2))
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     Proofmill::new().prover("square", || Ok(Square)).main()
//! }
//! ```
//!
//! A stage then says `composer = "square"`.

mod build;
mod cli;
mod commands;
mod diagnosis;
mod failure;
mod host;
mod load;
mod local;
mod logging;
mod memory;
mod outboxes;
mod output;
mod plural;
mod push0;
mod rollback;
mod signals;

use std::process::ExitCode;

use clap::Parser;
use proofmill_collector::Strategies;
use proofmill_provers::Registry;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::build::Build;
pub use proofmill_provers::{Prover, ProverError, Task};

/// Rules of your own for a collector. See [`Proofmill::strategy`].
pub mod strategy {
    pub use proofmill_collector::{Finish, Group, Input, Outcome, Strategy, Waiting};
    pub use proofmill_pipeline::task::{Blocks, Id};
}

/// The `proofmill` command, with the provers and strategies that are compiled into it.
pub struct Proofmill {
    provers: Registry,
    strategies: Strategies,
}

impl Proofmill {
    /// The command as it is shipped.
    pub fn new() -> Self {
        #[cfg_attr(not(feature = "demo"), expect(unused_mut))]
        let mut provers = Registry::new();
        #[cfg(feature = "demo")]
        proofmill_chain::register(&mut provers);
        Self { provers, strategies: Strategies::default() }
    }

    /// Lets a stage say `composer = "name"`.
    ///
    /// `build` runs once in each worker process, inside the sandbox, and never in the agent.
    pub fn prover<I: DeserializeOwned, O: Serialize, P: Prover<I, O> + 'static>(
        mut self,
        name: &str,
        build: impl FnOnce() -> Result<P, ProverError> + Send + Sync + 'static,
    ) -> Self {
        self.provers.register(name, build);
        self
    }

    /// Lets a collector say `strategy = "name"`. Its `options` table is deserialised into an `S`.
    pub fn strategy<S: strategy::Strategy + DeserializeOwned + 'static>(self, name: &str) -> Self {
        Self { strategies: self.strategies.register::<S>(name), ..self }
    }

    /// Does what the command line says. Call it first in `main`, outside any async runtime: the
    /// agent starts this same binary as its workers.
    pub fn main(self) -> ExitCode {
        let composers = self.provers.serve_if_worker().names();
        let build = Build { composers, strategies: self.strategies };
        proofmill_sandbox::share_heap_if_limited();
        let cli = commands::Cli::parse();
        match logging::init(cli.log.unwrap_or(cli.command.usual_log_level()), cli.log_format) {
            Ok(_flush) => failure::exit_code(run(cli.command, &build)),
            Err(error) => {
                eprintln!("error: cannot start a thread for the logs: {error}");
                ExitCode::FAILURE
            }
        }
    }
}

impl Default for Proofmill {
    fn default() -> Self {
        Self::new()
    }
}

fn run(command: commands::Command, build: &Build) -> failure::Result<()> {
    let traced = command.takes_steps().then(proofmill_telemetry::Exporter::start);
    let _exporter = traced.transpose().map_err(failure::Failure::usage)?;
    // The cores are for the provers. Two threads keep one large transfer from delaying a heartbeat.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let ended = runtime.block_on(commands::run(command, build));
    // A call into a sick driver may never return.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    ended
}

/// Compiles the manual's Rust examples.
#[cfg(doctest)]
#[doc = include_str!("../docs/bringing-a-prover.md")]
#[doc = include_str!("../docs/collectors.md")]
struct Manual;
