//! The command line, and one module for each command.

mod adopt;
mod agent;
mod backup;
mod cancel;
mod check;
mod collector;
mod completions;
mod daemon;
mod dead;
#[cfg(feature = "demo")]
mod demo;
mod dispatcher;
mod doctor;
mod drain;
mod explain;
mod forget;
mod gpus;
#[cfg(feature = "demo")]
mod init;
mod logs;
mod manual;
mod notify;
mod purge;
mod release;
mod results;
mod run;
mod source;
mod status;
mod submit;
mod task_id;

use clap::CommandFactory;
use proofmill_collector::Push0Match;
use tracing::level_filters::LevelFilter;

use crate::build::Build;
use crate::failure::Result;

/// Runs zero-knowledge provers on fleets of GPU hosts.
#[derive(clap::Parser)]
#[command(
    name = "proofmill",
    version,
    after_help = "Exit status: 0 success, 1 work that failed or did not finish, 2 bad usage, configuration or input."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// How much to log: error, warn, info, debug or trace
    #[arg(long, global = true, env = "PROOFMILL_LOG", value_name = "LEVEL")]
    pub log: Option<LevelFilter>,
    /// How to write logs
    #[arg(
        long,
        global = true,
        env = "PROOFMILL_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    pub log_format: crate::logging::Format,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Prove a sample chain, or the given Ethereum blocks, and verify the result
    #[cfg(feature = "demo")]
    Demo(demo::Args),
    /// Write a pipeline to start from
    #[cfg(feature = "demo")]
    Init(init::Args),
    /// Report every fault in a pipeline file, and draw its graph
    Check(check::Args),
    /// Run a whole pipeline on this host, with no server
    Run(run::Args),
    /// Run provers on this host for a fleet
    Agent(agent::Args),
    /// Gather and order a fleet's proofs
    Collector(collector::Args),
    /// Run one prover for a fleet, set up by push0's variables and no pipeline file
    Dispatcher(dispatcher::Args),
    /// Follow an Ethereum node, submit its blocks, and cancel those that a reorg drops
    Source(source::Args),
    /// Enqueue tasks, and return once they are stored
    Submit(submit::Args),
    /// Print results in the order in which they were released
    Results(results::Args),
    /// Say what holds up the chain, and show the hosts, GPUs and queues
    Status(status::Args),
    /// Say what a block or a task waits for, and where its time went
    Explain(explain::Args),
    /// Print what a prover wrote in one attempt, on any host
    Logs(logs::Args),
    /// Show this host's GPUs, and the classes that they fit
    Gpus(gpus::Args),
    /// Try each protection, and GPU access, from inside a sandbox, and check the NATS account
    Doctor(doctor::Args),
    /// Look at dead tasks, try them again, or drop them
    Dead(dead::Args),
    /// Abandon all work from a block on, after a reorg
    Cancel(cancel::Args),
    /// Have an agent finish its proofs and take no more
    Drain(drain::Args),
    /// Take a host's workers out of quarantine
    Release(release::Args),
    /// Put this pipeline file's routes, rules and [delivery] in force, even an older or shorter one
    Adopt(adopt::Args),
    /// Retire a stage or collector, so that it gets no more messages
    Forget(forget::Args),
    /// Delete a pipeline and all that it stores, after asking
    Purge(purge::Args),
    /// Save all that a pipeline stores to a new folder, while the fleet works
    Backup(backup::Args),
    /// Make a pipeline anew from a backup
    Restore(backup::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Write the man pages
    Manual(manual::Args),
}

impl Command {
    /// Whether it proves or collects, and so has spans to export.
    pub(crate) fn takes_steps(&self) -> bool {
        matches!(self, Self::Run(_) | Self::Agent(_) | Self::Collector(_) | Self::Dispatcher(_))
    }

    pub(crate) fn usual_log_level(&self) -> LevelFilter {
        match self {
            Self::Agent(_) | Self::Collector(_) | Self::Dispatcher(_) | Self::Source(_) => {
                LevelFilter::INFO
            }
            _ => LevelFilter::WARN,
        }
    }
}

pub(crate) async fn run(command: Command, build: &Build) -> Result<()> {
    match command {
        #[cfg(feature = "demo")]
        Command::Demo(args) => args.run(build).await,
        #[cfg(feature = "demo")]
        Command::Init(args) => args.run(),
        Command::Check(args) => args.run(build),
        Command::Run(args) => args.run(build).await,
        Command::Agent(args) => args.run(build).await,
        Command::Collector(args) => args.run(&with_push0(build)).await,
        Command::Dispatcher(args) => args.run(build).await,
        Command::Source(args) => args.run(build).await,
        Command::Submit(args) => args.run(build).await,
        Command::Results(args) => args.run(build).await,
        Command::Status(args) => args.run(&with_push0(build)).await,
        Command::Logs(args) => args.run(build).await,
        Command::Explain(args) => args.run(&with_push0(build)).await,
        Command::Gpus(args) => args.run(build).await,
        Command::Doctor(args) => args.run(build).await,
        Command::Dead(args) => args.run(build).await,
        Command::Cancel(args) => args.run(build).await,
        Command::Drain(args) => args.run(build).await,
        Command::Release(args) => args.run(build).await,
        Command::Adopt(args) => args.run(build).await,
        Command::Forget(args) => args.run(build).await,
        Command::Purge(args) => args.run(build).await,
        Command::Backup(args) => args.take(build).await,
        Command::Restore(args) => args.restore(build).await,
        Command::Completions(args) => args.run(Cli::command()),
        Command::Manual(args) => args.run(Cli::command()),
    }
}

/// For the commands that may meet a collector which has no file. Files have `match` instead.
fn with_push0(build: &Build) -> Build {
    let strategies = build.strategies.clone().register::<Push0Match>(Push0Match::NAME);
    Build { strategies, composers: build.composers.clone() }
}
