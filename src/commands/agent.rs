//! `proofmill agent`

use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Id;
use proofmill_sandbox::Mode;

use super::daemon::DaemonArgs;
use crate::build::Build;
use crate::cli::member_name;
use crate::failure::{Failure, Result};
use crate::host::{self, HostSettings};
use crate::signals;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Its name in the fleet [default: the host name]
    #[arg(long, env = "PROOFMILL_NAME", value_parser = member_name)]
    name: Option<String>,
    /// The stages to serve [default: all that this host can]
    #[arg(long, env = "PROOFMILL_STAGES", value_name = "A,B", value_delimiter = ',')]
    stages: Vec<String>,
    /// required, auto (apply what the host allows) or off
    #[arg(long, env = "PROOFMILL_SANDBOX", value_name = "MODE", default_value = "required")]
    sandbox: Mode,
    #[command(flatten)]
    daemon: DaemonArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let (pipeline, shutdown) = (self.daemon.fleet.load(build)?, signals::shutdown()?);
        let name = match self.name {
            Some(name) => name,
            None => member_name(&host::hostname()?).map_err(|rule| {
                Failure::usage(format!("the host name will not do, so pass --name: {rule}"))
            })?,
        };
        let work_dir = self.daemon.pipelines()?.join(work_folder(&pipeline));
        let settings = self.daemon.settings(name, self.sandbox, work_dir)?;
        let settings = HostSettings { stages: self.stages, ..settings };
        self.daemon.serve(settings, pipeline, shutdown, build).await
    }
}

/// Two copies of a pipeline, such as staging and production, may well have one name.
fn work_folder(pipeline: &Pipeline) -> String {
    let place = Id::named("folder").with(pipeline.folder.as_os_str().as_encoded_bytes());
    format!("{}-{:08x}", pipeline.name, place.as_u128() as u32)
}
