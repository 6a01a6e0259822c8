//! `proofmill forget`

use proofmill_ledger::membership::live_members;
use proofmill_ledger::{DoneReason, Ledger};
use proofmill_pipeline::json::printable;
use proofmill_store::NONE;

use crate::build::Build;
use crate::cli::{FleetArgs, Intent, plain_name};
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::plural::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The stage or collector: the name that it had in the pipeline file, or its CONSUMER_NAME
    #[arg(value_parser = plain_name, required_unless_present = "source")]
    name: Option<String>,
    /// Forget instead how far the block source of this queue has come. Stop that source first
    #[arg(long, value_name = "QUEUE", conflicts_with_all = ["name", "drop"])]
    source: Option<String>,
    /// Drop its unfinished tasks. Otherwise the hosts that still serve it finish them
    #[arg(long)]
    drop: bool,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.open(build, Intent::Configure).await?;
        let Some(name) = &self.name else {
            return forget_source(&ledger, &self.source.unwrap_or_default()).await;
        };
        let pipeline = ledger.pipeline();
        let is_listed = pipeline.stage(name).is_some()
            || pipeline.collectors.iter().any(|collector| collector.name == *name);
        if is_listed && self.fleet.pipeline.is_some() {
            return Err(Failure::usage(format!("take `{name}` out of the pipeline file first")));
        }
        // A process without a file fetches its own messages, and would go on doing so.
        let members = live_members(&ledger.records).await?;
        if let Some(member) = members.iter().find(|member| member.offer.serves(name, NONE))
            && self.fleet.pipeline.is_none()
        {
            let host = &member.holder.host;
            return Err(Failure::work(format!("`{host}` still serves `{name}`: stop it first")));
        }
        if !ledger.config.retire(name).await? {
            return Err(Failure::usage(format!("no stage or collector `{name}` is on record")));
        }
        let left = ledger.tasks.of_reader(name).await?;
        if self.drop {
            let dropped = ledger.tasks.discard_all(left, DoneReason::Dropped).await?;
            say(format_args!("Forgot `{name}`, and dropped its {}.", counted(dropped, "task")));
            return Ok(());
        }
        say(match left.len() {
            0 => format!("Forgot `{name}`."),
            left => format!(
                "Forgot `{name}`, which still has {}: let its hosts finish, or add --drop.",
                counted(left, "task")
            ),
        });
        Ok(())
    }
}

async fn forget_source(ledger: &Ledger, queue: &str) -> Result<()> {
    let (was_known, queue) =
        (proofmill_source::forget(&ledger.records, queue).await?, printable(queue));
    if !was_known {
        return Err(Failure::usage(format!("no source has fed `{queue}`")));
    }
    say(format_args!("Forgot the source of `{queue}`. A new one starts at its --from."));
    Ok(())
}
