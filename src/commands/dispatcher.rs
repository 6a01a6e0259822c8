//! `proofmill dispatcher`

use std::env;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use proofmill_hwprofiles::shortfall;
use proofmill_pipeline::file::{Class, Pipeline, Program};
use proofmill_pipeline::json::printable;
use proofmill_sandbox::Mode;

use super::daemon::DaemonArgs;
use crate::build::Build;
use crate::cli::member_name;
use crate::failure::{Failure, Result};
use crate::push0::{Settings, Variables};
use crate::{host, signals};

#[derive(clap::Args)]
#[command(
    after_help = "The stage is set by INPUT_QUEUE, OUTPUT_QUEUE and BINARY, and optionally by \
    CONSUMER_NAME, MULTIPLE_OUTPUT, EXECUTOR_TYPE, ONE_CONSUMER_PER_SUBJECT and ACK_WAIT. \
    It runs one task on each GPU, or one at a time without any."
)]
pub(crate) struct Args {
    /// Its name in the fleet [default: the host's, the consumer's, and a number]
    #[arg(long, env = "PROOFMILL_NAME", value_parser = member_name)]
    name: Option<String>,
    /// The hardware class of its tasks [default: gpu on a host that has one, else cpu]
    #[arg(long, env = "PROOFMILL_HARDWARE", value_name = "CLASS")]
    hardware: Option<String>,
    /// A path that the prover may write; may be repeated
    #[arg(long, env = "PROOFMILL_WRITABLE", value_name = "PATH", value_delimiter = ',')]
    writable: Vec<PathBuf>,
    /// required, auto (apply what the host allows) or off
    #[arg(long, env = "PROOFMILL_SANDBOX", value_name = "MODE", default_value = "auto")]
    sandbox: Mode,
    #[command(flatten)]
    daemon: DaemonArgs,
}

impl Args {
    pub(super) async fn run(mut self, build: &Build) -> Result<()> {
        if self.daemon.fleet.pipeline.is_some() {
            let cause = "a dispatcher takes no pipeline file: run `proofmill agent`";
            return Err(Failure::usage(cause));
        }
        let (variables, shutdown) = (Variables::of_process(), signals::shutdown()?);
        let (settings, binary) = variables.dispatcher()?;
        let pipeline = Arc::new(self.pipeline(&settings, binary, variables).await?);
        self.daemon.host.slots.get_or_insert(1);

        let work_dir = self.daemon.pipelines()?.join(&pipeline.name).join(&settings.reader.name);
        let (number, _lock) = lock_number(&work_dir)?;
        let usual_name = format!("{:.30}-{}-{number}", host::hostname()?, settings.reader.name);
        let name = member_name(&self.name.unwrap_or(usual_name)).map_err(Failure::usage)?;
        let host = self.daemon.settings(name, self.sandbox, work_dir)?;
        self.daemon.metrics.metrics = self.daemon.metrics.metrics.or(settings.metrics);
        self.daemon.fleet.reader = Some(settings.reader);
        self.daemon.serve(host, pipeline, shutdown, build).await
    }

    async fn pipeline(
        &self,
        settings: &Settings,
        binary: String,
        variables: Variables,
    ) -> Result<Pipeline> {
        // The sandbox always shows a pipeline's folder, so the prover's own stands in for it.
        let program = locate(&binary)?;
        let mut pipeline = settings.pipeline(&self.daemon.fleet.open_name())?;
        pipeline.folder = program.parent().unwrap_or(&program).to_owned();
        let hardware = self.hardware(&pipeline).await?;
        let stage = &mut pipeline.stages[0];
        stage.program = Program::Command(vec![program.to_string_lossy().into_owned()]);
        stage.hardware = hardware;
        stage.writable =
            self.writable.iter().map(std::path::absolute).collect::<std::io::Result<_>>()?;
        // A prover that is given only a block's number fetches the rest itself.
        (stage.network, stage.env) = (true, variables.for_prover());
        Ok(pipeline)
    }

    /// The class of its tasks. With one that this host does not fit, it would idle for ever.
    async fn hardware(&self, pipeline: &Pipeline) -> Result<String> {
        let args = &self.daemon.host.gpus;
        let inventory = args.discover().await?;
        let has_none = inventory.gpus.is_empty() && inventory.unusable.is_empty();
        let name = self.hardware.as_deref().unwrap_or(if has_none { Class::CPU } else { "gpu" });
        let cause = match args.classes(&pipeline.classes)?.get(name) {
            Some(class) => match shortfall(class, &args.tags, &inventory.gpus) {
                Some(shortfall) => shortfall.to_string(),
                None => return Ok(name.to_owned()),
            },
            None => "there is no such class".to_owned(),
        };
        Err(Failure::usage(format!("cannot run tasks of class `{}`: {cause}", printable(name))))
    }
}

/// A bare name is looked for on `PATH`.
fn locate(binary: &str) -> Result<PathBuf> {
    if binary.contains('/') {
        return Ok(std::path::absolute(binary)?);
    }
    let search_path = env::var_os("PATH").unwrap_or_default();
    let mut on_path = env::split_paths(&search_path).map(|folder| folder.join(binary));
    let absent = || Failure::usage(format!("BINARY `{}` is not on PATH", printable(binary)));
    Ok(std::path::absolute(on_path.find(|file| file.is_file()).ok_or_else(absent)?)?)
}

/// The lowest number that no other dispatcher of this stage on this host holds. One that restarts
/// so gets its old name, and with it the proofs that it had yet to send.
fn lock_number(folder: &Path) -> Result<(u32, File)> {
    let failed = |cause| Failure::usage(format!("cannot use {}: {cause}", folder.display()));
    fs::create_dir_all(folder).map_err(failed)?;
    let mut number = 0;
    loop {
        number += 1;
        let lock = File::create(folder.join(format!("seat-{number}"))).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => return Ok((number, lock)),
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
        }
    }
}
