//! The command line.

mod access;
mod fleet;
mod host;
mod metrics;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use proofmill_pipeline::file::{Problem, check_name};
use tracing::level_filters::LevelFilter;

pub(crate) use self::host::{GpuArgs, HostArgs};
pub(crate) use self::metrics::MetricsArgs;
use crate::commands;

/// Runs zero-knowledge provers on fleets of GPU hosts.
#[derive(Parser)]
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

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Prove a sample chain, or the given Ethereum blocks, and verify the result
    #[cfg(feature = "demo")]
    Demo(commands::demo::Args),
    /// Write a pipeline to start from
    #[cfg(feature = "demo")]
    Init(commands::init::Args),
    /// Report every fault in a pipeline file, and draw its graph
    Check(commands::check::Args),
    /// Run a whole pipeline on this host, with no server
    Run(commands::run::Args),
    /// Run provers on this host for a fleet
    Agent(commands::agent::Args),
    /// Gather and order a fleet's proofs
    Collector(commands::collector::Args),
    /// Run one prover for a fleet, set up by push0's variables and no pipeline file
    Dispatcher(commands::dispatcher::Args),
    /// Follow an Ethereum node, submit its blocks, and cancel those that a reorg drops
    Source(commands::source::Args),
    /// Enqueue tasks, and return once they are stored
    Submit(commands::submit::Args),
    /// Print results in the order in which they were released
    Results(commands::results::Args),
    /// Say what holds up the chain, and show the hosts, GPUs and queues
    Status(commands::status::Args),
    /// Say what a block or a task waits for, and where its time went
    Explain(commands::explain::Args),
    /// Print what a prover wrote in one attempt, on any host
    Logs(commands::logs::Args),
    /// Show this host's GPUs, and the classes that they fit
    Gpus(commands::gpus::Args),
    /// Try each protection, and GPU access, from inside a sandbox, and check the NATS account
    Doctor(commands::doctor::Args),
    /// Look at dead tasks, try them again, or drop them
    Dead(commands::dead::Args),
    /// Abandon all work from a block on, after a reorg
    Cancel(commands::cancel::Args),
    /// Have an agent finish its proofs and take no more
    Drain(commands::drain::Args),
    /// Put this pipeline file's routes, rules and [delivery] in force, even an older or shorter one
    Adopt(commands::adopt::Args),
    /// Retire a stage or collector, so that it gets no more messages
    Forget(commands::forget::Args),
    /// Delete a pipeline and all that it stores, after asking
    Purge(commands::purge::Args),
    /// Save all that a pipeline stores to a new folder, while the fleet works
    Backup(commands::backup::Args),
    /// Make a pipeline anew from a backup
    Restore(commands::backup::Args),
    /// Print a shell's completion script
    Completions(commands::completions::Args),
    /// Write the man pages
    Manual(commands::manual::Args),
}

impl Command {
    /// Whether it proves or collects, and so has spans to export.
    pub(crate) fn takes_steps(&self) -> bool {
        matches!(self, Self::Run(_) | Self::Agent(_) | Self::Collector(_) | Self::Dispatcher(_))
    }

    pub(crate) fn usual_log_level(&self) -> LevelFilter {
        if matches!(
            self,
            Self::Agent(_) | Self::Collector(_) | Self::Dispatcher(_) | Self::Source(_)
        ) {
            LevelFilter::INFO
        } else {
            LevelFilter::WARN
        }
    }
}

/// Which pipeline, on which server.
#[derive(Args)]
#[command(next_help_heading = "Fleet")]
pub(crate) struct FleetArgs {
    /// The pipeline file. Dispatchers, and the commands for their pipeline, go without
    #[arg(long, global = true, env = "PROOFMILL_PIPELINE", value_name = "FILE")]
    pub pipeline: Option<PathBuf>,
    /// Keeps a pipeline that has no file apart from others on the server
    #[arg(long, global = true, env = "PROOFMILL_NAMESPACE", value_name = "NAME", value_parser = plain_name, conflicts_with = "pipeline", hide_short_help = true)]
    namespace: Option<String>,
    /// The NATS server, or several with commas between them
    #[arg(
        long,
        global = true,
        env = "NATS_URL",
        value_name = "URL",
        default_value = "nats://127.0.0.1:4222",
        hide_env_values = true
    )]
    pub nats: String,
    /// The JetStream domain of the fleet's servers, for a host behind a leaf node
    #[arg(long, global = true, env = "NATS_DOMAIN", value_name = "NAME")]
    nats_domain: Option<String>,
    /// Copies of each stream, if this command creates them [default: 3 on a cluster, else 1]
    #[arg(long, global = true, env = "PROOFMILL_REPLICAS", value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    pub replicas: Option<u8>,
    #[command(flatten)]
    access: access::AccessArgs,
}

/// A name as a pipeline file would allow it.
pub(crate) fn plain_name(text: &str) -> Result<String, Problem> {
    check_name(text).map(|()| text.to_owned())
}

/// The name of an agent or a collector. It becomes part of paths and of what operators read.
pub(crate) fn member_name(text: &str) -> Result<String, String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let sound =
        (1..=100).contains(&text.len()) && text.chars().all(plain) && !text.starts_with('.');
    sound.then(|| text.to_owned()).ok_or_else(|| {
        "a name is up to 100 letters, digits, `.`, `_` and `-`, with no `.` first".to_owned()
    })
}
