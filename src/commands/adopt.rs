//! `proofmill adopt`

use crate::Build;
use crate::cli::FleetArgs;
use crate::failure::Result;
use crate::logging::say;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.connect_quietly(self.fleet.load(build)?, Vec::new()).await?;
        ledger.adopt_file().await?;
        say("The stages, collectors and [delivery] of this pipeline file are in force.");
        Ok(())
    }
}
