//! `proofmill purge`

use std::io::{self, IsTerminal};
use std::sync::Arc;

use proofmill_ledger::membership::live_members;
use proofmill_pipeline::file::{Pipeline, format_size};
use proofmill_store::{Filter, Kind, NatsPipeline};

use crate::build::Build;
use crate::cli::{FleetArgs, Intent, plain_name};
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::plural::counted;
use crate::{output, push0};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pipeline's name [default: that of the pipeline file, or of the namespace]
    #[arg(value_parser = plain_name)]
    name: Option<String>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let pipeline = match &self.name {
            Some(name) => Arc::new(push0::pipeline(name, &[])?),
            None => self.fleet.load_or_empty(build)?,
        };
        let (nats, name) = (self.fleet.locate(&pipeline, &Intent::Write).await?, &pipeline.name);
        let streams = nats.usage().await?;
        if streams.is_empty() {
            say(format_args!("Nothing to delete: {}.", nats.describe_absence().await?));
            return Ok(());
        }
        self.check_idle(&nats, &pipeline).await?;
        say(format_args!("To be deleted for good, with every task and result of `{name}`:"));
        let rows = streams.iter().map(|stream| {
            [stream.name.clone(), stream.messages.to_string(), format_size(stream.bytes)]
        });
        output::table(["STREAM", "MESSAGES", "SIZE"], rows)?;
        if !self.yes {
            tokio::task::block_in_place(|| confirm(name))?;
            self.check_idle(&nats, &pipeline).await?;
        }
        nats.delete().await?;
        say(format_args!("Deleted `{name}` and its {}.", counted(streams.len(), "stream")));
        Ok(())
    }

    async fn check_idle(&self, nats: &NatsPipeline, pipeline: &Arc<Pipeline>) -> Result<()> {
        if !nats.has_any(Filter::all(Kind::Beat)).await? {
            return Ok(());
        }
        // A heartbeat outlasts a member that has left. Only a whole pipeline can tell them apart.
        let members = if nats.exists().await? {
            let ledger = self.fleet.connect(pipeline.clone(), Intent::Read).await?;
            let live = live_members(&ledger.records).await?;
            live.iter().map(|member| format!("{} `{}`", member.role, member.holder.host)).collect()
        } else {
            vec!["an agent or a collector".to_owned()]
        };
        if members.is_empty() {
            return Ok(());
        }
        let (name, members) = (&pipeline.name, members.join(", "));
        Err(Failure::work(format!("`{name}` is in use by {members}: stop every member first")))
    }
}

fn confirm(name: &str) -> Result<()> {
    if !io::stdin().is_terminal() {
        return Err(Failure::usage("there is no terminal to ask at: add --yes to delete it"));
    }
    say("Type the pipeline's name to delete it:");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if answer.trim() != name {
        return Err(Failure::work(format!("that is not `{name}`, so nothing was deleted")));
    }
    Ok(())
}
