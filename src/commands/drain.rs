//! `proofmill drain`

use proofmill_agent::{drained_hosts, set_drain};
use proofmill_ledger::membership::live_members;
use proofmill_pipeline::task::Role;

use crate::build::Build;
use crate::cli::{FleetArgs, Intent, member_name};
use crate::failure::{Failure, Result};
use crate::logging::say;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The agent's name
    #[arg(value_parser = member_name)]
    host: String,
    /// Let it take work again
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let (ledger, host) = (self.fleet.open(build, Intent::Write).await?, &self.host);
        let mut members = live_members(&ledger.records).await?;
        members.retain(|member| member.role == Role::Agent);
        let agents: Vec<_> = members.into_iter().map(|member| member.holder.host).collect();
        if !agents.contains(host) && !drained_hosts(&ledger).await?.contains(host) {
            let cause =
                format!("no live agent is named `{host}`; there are [{}]", agents.join(", "));
            return Err(Failure::usage(cause));
        }
        set_drain(&ledger, host, !self.undo).await?;
        say(match self.undo {
            true => format!("`{host}` takes work again."),
            false => format!(
                "`{host}` finishes its proofs and takes no more, until `proofmill drain {host} --undo`."
            ),
        });
        Ok(())
    }
}
