//! `proofmill run`

use std::path::PathBuf;

use proofmill_ledger::Ledger;
use proofmill_sandbox::Mode;

use super::results::Files;
use crate::build::Build;
use crate::cli::HostArgs;
use crate::failure::Result;
use crate::load;
use crate::local::{Local, Progress};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pipeline file
    file: PathBuf,
    /// The tasks: JSON Lines, JSON values one after another, or one array; - for standard input
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    /// The entry queue, if the pipeline has several
    #[arg(long)]
    queue: Option<String>,
    /// A folder for the run's state; a run that was stopped resumes from it
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// required, auto (apply what the host allows) or off
    #[arg(long, value_name = "MODE", default_value = "auto")]
    sandbox: Mode,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let pipeline = load::pipeline(&self.file, build)?;
        let queue = load::entry_queue(self.queue.as_deref(), &pipeline)?;
        let tasks = load::tasks(&self.input, &pipeline)?;
        let mut progress = Progress::new(&pipeline, false);
        let (state, host) = (self.state.as_deref(), &self.host);
        let local = Local { pipeline, queue, tasks, state, host, sandbox: self.sandbox };
        let print = async |ledger: &Ledger, result| self.files.print(ledger, &result).await;
        local.run(build, &mut progress, print).await
    }
}
