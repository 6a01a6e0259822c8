//! What `agent`, `dispatcher` and `collector` share: joining a fleet, and serving it until a signal.

use std::env;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use proofmill_agent::Shutdown;
use proofmill_ledger::Ledger;
use proofmill_pipeline::file::{Pipeline, parse_duration};
use proofmill_sandbox::Mode;
use tokio_util::sync::CancellationToken;

use super::notify;
use crate::Build;
use crate::afresh::after_each_rollback;
use crate::cli::{FleetArgs, HostArgs, MetricsArgs};
use crate::failure::Result;
use crate::host::{Host, Role};
use crate::push0::Settings;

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
    metrics: MetricsArgs,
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

    /// The role of one that serves all the stages that it can.
    pub(super) fn role(&self, name: String, sandbox: Mode, work_dir: PathBuf) -> Result<Role> {
        // `pipelines` too, for a pipeline file or a prover that lies in the state folder and so shows that.
        let hidden = [vec![self.state()?, self.pipelines()?], self.fleet.secret_files()].concat();
        let (stages, drain_timeout) = (Vec::new(), self.drain_timeout);
        Ok(Role { name, sandbox, work_dir, hidden, stages, drain_timeout, backs_off: true })
    }

    /// Runs provers until `shutdown`. `settings` are push0's, if they take the place of a file.
    pub(super) async fn serve(
        &self,
        role: Role,
        pipeline: Arc<Pipeline>,
        settings: Option<&Settings>,
        shutdown: Shutdown,
        build: &Build,
    ) -> Result<()> {
        self.metrics.serve(&pipeline, settings).await?;
        after_each_rollback(async |start| {
            let joining = async {
                let host = Host::prepare(&self.host, role.clone(), &pipeline, build).await?;
                let ledger =
                    connect(&self.fleet, settings, pipeline.clone(), host.stages()).await?;
                start.note(&ledger).await?;
                Ok((host.join(ledger.clone(), shutdown.clone()).await?, ledger))
            };
            live(joining, settings, &shutdown.drain).await
        })
        .await
    }

    fn state(&self) -> Result<PathBuf> {
        Ok(std::path::absolute(self.state.clone().unwrap_or_else(usual_state))?)
    }
}

/// Connects, to serve these stages or collectors.
pub(super) async fn connect(
    fleet: &FleetArgs,
    settings: Option<&Settings>,
    pipeline: Arc<Pipeline>,
    serves: &[String],
) -> Result<Ledger> {
    match settings {
        Some(settings) => settings.join(fleet, pipeline).await,
        None => fleet.connect(pipeline, serves.to_vec()).await,
    }
}

/// Joins, unless `stop` comes first, and then does the work that joining gave.
pub(super) async fn live(
    joining: impl Future<Output = Result<(impl Future<Output = Result<()>>, Ledger)>>,
    settings: Option<&Settings>,
    stop: &CancellationToken,
) -> Result<()> {
    let Some((work, ledger)) = stop.run_until_cancelled(joining).await.transpose()? else {
        return Ok(());
    };
    let work = notify::supervised(stop, work);
    match settings {
        Some(settings) => settings.serve(&ledger, work).await,
        None => work.await,
    }
}

fn usual_state() -> PathBuf {
    let named = |variable| env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from);
    let of_user = named("XDG_STATE_HOME").or_else(|| Some(named("HOME")?.join(".local/state")));
    named("STATE_DIRECTORY")
        .unwrap_or_else(|| of_user.unwrap_or("/var/lib".into()).join("proofmill"))
}
