//! What `agent`, `dispatcher` and `collector` share: joining a fleet, and serving it until a signal.

use std::env;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future;
use proofmill_agent::Shutdown;
use proofmill_ledger::{Ledger, Route};
use proofmill_pipeline::file::{Pipeline, parse_duration};
use proofmill_sandbox::Mode;
use tokio_util::sync::CancellationToken;

use super::notify;
use crate::build::Build;
use crate::cli::{FleetArgs, HostArgs, Intent, MetricsArgs};
use crate::failure::Result;
use crate::host::{Host, HostSettings};
use crate::rollback::after_each_rollback;

/// The flags of a daemon that runs provers.
#[derive(clap::Args)]
pub(super) struct DaemonArgs {
    /// Where provers' homes, logs and unsent proofs are kept, out of their sight [default: $STATE_DIRECTORY, or ~/.local/state/proofmill]
    #[arg(long, env = "PROOFMILL_STATE", value_name = "DIR")]
    state: Option<PathBuf>,
    /// How long running proofs may go on after SIGTERM or `drain`
    #[arg(long, env = "PROOFMILL_DRAIN_TIMEOUT", value_name = "TIME", default_value = "30m", value_parser = parse_duration)]
    drain_timeout: Duration,
    #[command(flatten)]
    pub metrics: MetricsArgs,
    #[command(flatten)]
    pub host: HostArgs,
    #[command(flatten)]
    pub fleet: FleetArgs,
}

impl DaemonArgs {
    /// The folder that holds every pipeline's work folder.
    pub(super) fn pipelines(&self) -> Result<PathBuf> {
        Ok(self.state()?.join("pipelines"))
    }

    /// The settings of an agent that serves all the stages that it can.
    pub(super) fn settings(
        &self,
        name: String,
        sandbox: Mode,
        work_dir: PathBuf,
    ) -> Result<HostSettings> {
        // `pipelines` too, for a pipeline file or a prover that lies in the state folder and so shows that.
        let mut hidden = vec![self.state()?, self.pipelines()?];
        hidden.extend(self.fleet.access.secret_files());
        let (stages, drain_timeout) = (Vec::new(), self.drain_timeout);
        Ok(HostSettings { name, sandbox, work_dir, hidden, stages, drain_timeout, backs_off: true })
    }

    /// Runs provers until `shutdown`.
    pub(super) async fn serve(
        &self,
        settings: HostSettings,
        pipeline: Arc<Pipeline>,
        shutdown: Shutdown,
        build: &Build,
    ) -> Result<()> {
        self.metrics.serve(&pipeline).await?;
        after_each_rollback(async |start| {
            let joining = async {
                let host = Host::prepare(&self.host, settings.clone(), &pipeline, build).await?;
                let intent = Intent::Serve(host.stages().to_vec());
                let ledger = self.fleet.connect(pipeline.clone(), intent).await?;
                start.note(&ledger).await?;
                Ok((host.join(ledger.clone(), shutdown.clone()).await?, ledger))
            };
            run_joined(joining, &shutdown.drain).await
        })
        .await
    }

    fn state(&self) -> Result<PathBuf> {
        Ok(std::path::absolute(self.state.clone().unwrap_or_else(usual_state))?)
    }
}

/// Joins, unless `stop` comes first, and then does the work that joining gave.
pub(super) async fn run_joined(
    joining: impl Future<Output = Result<(impl Future<Output = Result<()>>, Ledger)>>,
    stop: &CancellationToken,
) -> Result<()> {
    let Some((work, ledger)) = stop.run_until_cancelled(joining).await.transpose()? else {
        return Ok(());
    };
    let work = notify::supervised(stop, work);
    // In an open pipeline, messages may have been sent before their reader was known.
    let is_open = ledger.routing.topology()?.is_open();
    let readers = Route::all(ledger.pipeline()).filter(|_| is_open);
    let backfills = readers.map(async |reader| ledger.retained.backfill(&reader.name).await);
    tokio::select! {
        ended = work => ended,
        Err(error) = future::try_join_all(backfills) => Err(error.into()),
    }
}

fn usual_state() -> PathBuf {
    let named = |variable| env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from);
    let of_user = named("XDG_STATE_HOME").or_else(|| Some(named("HOME")?.join(".local/state")));
    named("STATE_DIRECTORY")
        .unwrap_or_else(|| of_user.unwrap_or("/var/lib".into()).join("proofmill"))
}
