//! `proofmill forget`

use proofmill_ledger::{Key, Kind, Ledger, NONE};
use proofmill_pipeline::json::printable;

use crate::Build;
use crate::cli::{FleetArgs, plain_name};
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::output::counted;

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
        let pipeline = self.fleet.describe_existing(build).await?;
        let ledger = self.fleet.connect_quietly(pipeline, Vec::new()).await?;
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
        let members = ledger.live_members().await?;
        if let Some(member) = members.iter().find(|member| member.offer.serves(name, NONE))
            && self.fleet.pipeline.is_none()
        {
            let host = &member.holder.host;
            return Err(Failure::work(format!("`{host}` still serves `{name}`: stop it first")));
        }
        if !ledger.retire_reader(name).await? {
            return Err(Failure::usage(format!("no stage or collector `{name}` is on record")));
        }
        if self.drop {
            let dropped = counted(ledger.drop_backlog(name).await?, "task");
            say(format_args!("Forgot `{name}`, and dropped its {dropped}."));
            return Ok(());
        }
        say(match ledger.backlog(name).await?.len() {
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
    let (key, queue) = (Key::named(Kind::Source, queue), printable(queue));
    if ledger.entry(&key).await?.is_none() {
        return Err(Failure::usage(format!("no source has fed `{queue}`")));
    }
    ledger.delete(&key).await?;
    say(format_args!("Forgot the source of `{queue}`. A new one starts at its --from."));
    Ok(())
}
