//! `proofmill cancel`

use proofmill_ledger::Cancelled;
use proofmill_pipeline::json::{BlockError, block_of};

use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::Result;
use crate::logging::say;
use crate::plural::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The first block to abandon
    #[arg(long, value_name = "N", value_parser = block_number)]
    from_block: u64,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.open(build, Intent::Write).await?;
        let Cancelled { fork, tasks } =
            proofmill_ledger::cancel(&ledger.tasks, &ledger.results, self.from_block).await?;
        let (from, tasks) = (self.from_block, counted(tasks, "task"));
        say(format_args!(
            "Cancelled {tasks} from block {from} on. What is now submitted for those blocks is fork {fork}."
        ));
        Ok(())
    }
}

/// In decimal or with `0x`, as in a task.
pub(super) fn block_number(text: &str) -> std::result::Result<u64, BlockError> {
    block_of(&serde_json::Value::from(text).to_string(), None)
}
