//! One module for each command.

pub(crate) mod adopt;
pub(crate) mod agent;
pub(crate) mod backup;
pub(crate) mod cancel;
pub(crate) mod check;
pub(crate) mod collector;
pub(crate) mod completions;
mod daemon;
pub(crate) mod dead;
#[cfg(feature = "demo")]
pub(crate) mod demo;
pub(crate) mod dispatcher;
pub(crate) mod doctor;
pub(crate) mod drain;
pub(crate) mod explain;
pub(crate) mod forget;
pub(crate) mod gpus;
#[cfg(feature = "demo")]
pub(crate) mod init;
pub(crate) mod logs;
pub(crate) mod manual;
mod notify;
pub(crate) mod purge;
pub(crate) mod results;
pub(crate) mod run;
pub(crate) mod source;
pub(crate) mod status;
pub(crate) mod submit;
mod task_id;

use proofmill_collector::Push0Match;

use crate::Build;
use crate::cli::Command;
use crate::failure::Result;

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
        Command::Adopt(args) => args.run(build).await,
        Command::Forget(args) => args.run(build).await,
        Command::Purge(args) => args.run(build).await,
        Command::Backup(args) => args.take(build).await,
        Command::Restore(args) => args.restore(build).await,
        Command::Completions(args) => args.run(),
        Command::Manual(args) => args.run(),
    }
}

/// For the commands that may meet a collector which has no file. Files have `match` instead.
fn with_push0(build: &Build) -> Build {
    let strategies = build.strategies.clone().register::<Push0Match>(Push0Match::NAME);
    Build { strategies, composers: build.composers.clone() }
}
