//! `proofmill status`

mod print;
mod report;

use std::io::{self, IsTerminal};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use proofmill_agent::DrainOrder;
use proofmill_ledger::membership::Member;
use proofmill_ledger::{Ledger, RoutingTable};
use proofmill_scheduler::QuarantinedWorker;
use proofmill_store::{Filter, Kind, Record};
use tokio::time::{sleep, timeout};

use self::report::Report;
use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::Result;
use crate::output;
use crate::rollback::after_each_rollback;

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Keep it up to date, until interrupted
    #[arg(long, short)]
    watch: bool,
    /// Print JSON, one line for each look
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        after_each_rollback(async |_| {
            let ledger = self.fleet.open(build, Intent::Read).await?;
            if self.watch {
                self.follow(&ledger, build).await
            } else {
                self.show(&ledger, build).await
            }
        })
        .await
    }

    async fn follow(&self, ledger: &Ledger, build: &Build) -> Result<()> {
        let shown = [Kind::Task, Kind::Input, Member::KIND, RoutingTable::KIND, DrainOrder::KIND];
        let shown = shown.map(Filter::all).into_iter().chain([QuarantinedWorker::filter()]);
        let mut changes = ledger.records.watch(shown.collect());
        loop {
            self.show(ledger, build).await?;
            sleep(SHORTEST_PAUSE).await;
            // Ages grow, and the last host dies, with no change to any record.
            let mut change = timeout(ledger.pipeline().delivery.lease, changes.next()).await.ok();
            while let Some(Some(event)) = change {
                event?;
                change = tokio::task::unconstrained(changes.next()).now_or_never();
            }
        }
    }

    async fn show(&self, ledger: &Ledger, build: &Build) -> Result<()> {
        let report = Report::gather(ledger, &build.strategies).await?;
        if self.json {
            return output::json(&report);
        }
        if self.watch {
            output::line(if io::stdout().is_terminal() { CLEAR_SCREEN } else { "" })?;
        }
        print::report(&report)
    }
}
