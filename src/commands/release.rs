//! `proofmill release`

use proofmill_pipeline::json::printable;
use proofmill_scheduler::QuarantinedWorker;

use crate::build::Build;
use crate::cli::{FleetArgs, Intent, member_name, plain_name};
use crate::failure::{Failure, Result};
use crate::logging::say;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The agent's name
    #[arg(value_parser = member_name)]
    host: String,
    /// Only its workers of this stage
    #[arg(long, value_parser = plain_name)]
    stage: Option<String>,
    /// Only its workers on this GPU
    #[arg(long, value_name = "UUID")]
    gpu: Option<String>,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.open(build, Intent::Write).await?;
        let (named, others): (Vec<_>, Vec<_>) =
            ledger.records.list().await?.into_iter().partition(|record| self.names(record));
        if named.is_empty() {
            let others: Vec<_> = others.iter().map(|it| printable(&it.to_string())).collect();
            let cause = format!("no such worker is quarantined; there are [{}]", others.join(", "));
            return Err(Failure::usage(cause));
        }
        for record in named {
            ledger.records.delete(&record.key()).await?;
            say(format_args!("{} takes work again.", printable(&record.to_string())));
        }
        Ok(())
    }

    fn names(&self, QuarantinedWorker { holder, worker, .. }: &QuarantinedWorker) -> bool {
        let is_on =
            |gpu: &String| worker.gpu.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(gpu));
        holder.host == self.host
            && self.stage.as_ref().is_none_or(|stage| *stage == worker.stage)
            && self.gpu.as_ref().is_none_or(is_on)
    }
}
