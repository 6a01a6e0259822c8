//! `proofmill adopt`

use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::Result;
use crate::logging::say;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.connect(self.fleet.load(build)?, Intent::Configure).await?;
        ledger.config.adopt().await?;
        say("The stages, collectors and [delivery] of this pipeline file are in force.");
        Ok(())
    }
}
