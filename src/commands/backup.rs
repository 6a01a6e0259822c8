//! `proofmill backup` and `proofmill restore`

use std::path::PathBuf;

use proofmill_ledger::backup;
use proofmill_pipeline::file::format_size;

use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::Result;
use crate::logging::say;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The backup's folder
    folder: PathBuf,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn take(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.open(build, Intent::Write).await?;
        let nats = self.fleet.locate(ledger.pipeline(), &Intent::Write).await?;
        let size = format_size(backup::take(&ledger, &nats, &self.folder).await?);
        let (name, folder) = (&ledger.pipeline().name, self.folder.display());
        say(format_args!("Backed up `{name}` to {folder} ({size})."));
        Ok(())
    }

    pub(super) async fn restore(self, build: &Build) -> Result<()> {
        let pipeline = self.fleet.load_or_empty(build)?;
        let nats = self.fleet.locate(&pipeline, &Intent::Write).await?;
        backup::restore(&nats, pipeline.clone(), &self.folder).await?;
        say(format_args!(
            "Restored `{}`, but for results older than `keep_results`. Start the fleet, and submit again whatever was submitted after the backup.",
            pipeline.name
        ));
        Ok(())
    }
}
