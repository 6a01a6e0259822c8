//! `proofmill backup` and `proofmill restore`

use std::path::PathBuf;

use proofmill_ledger::backup;
use proofmill_pipeline::file::format_size;

use crate::Build;
use crate::cli::FleetArgs;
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
        let ledger = self.fleet.open(build).await?;
        let nats = self.fleet.locate(ledger.pipeline(), false).await?;
        let size = format_size(backup::take(&ledger, &nats, &self.folder).await?);
        say(format_args!(
            "Backed up `{}` to {} ({size}).",
            ledger.pipeline().name,
            self.folder.display()
        ));
        Ok(())
    }

    pub(super) async fn restore(self, build: &Build) -> Result<()> {
        let pipeline = self.fleet.load_or_empty(build)?;
        let nats = self.fleet.locate(&pipeline, false).await?;
        backup::restore(&nats, &self.folder).await?;
        let ledger = self.fleet.connect(pipeline.clone(), Vec::new()).await?;
        backup::settle(&ledger, &nats).await?;
        say(format_args!(
            "Restored `{}`. Start the fleet, and submit again whatever was submitted after the backup.",
            pipeline.name
        ));
        Ok(())
    }
}
