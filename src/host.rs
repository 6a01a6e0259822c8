//! Setting up this host for an agent: its hardware, its sandbox and its provers, all checked before any work.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use proofmill_agent::{Agent, Config, Device, HostInfo, Provers, Shutdown};
use proofmill_hwprofiles::{Event, Health, Monitor};
use proofmill_ledger::Ledger;
use proofmill_pipeline::file::{Classes, Pipeline};
use proofmill_provers::Executor;
use proofmill_sandbox as sandbox;
use proofmill_sandbox::{Gap, HostConfig};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio_util::task::AbortOnDropHandle;

use crate::build::Build;
use crate::cli::HostArgs;
use crate::failure::{Failure, Result};
use crate::outboxes;
use crate::plural::counted;

/// What differs between the daemon and `run`.
#[derive(Clone)]
pub(crate) struct HostSettings {
    pub name: String,
    pub sandbox: sandbox::Mode,
    pub work_dir: PathBuf,
    /// What provers must not see, besides the work folder.
    pub hidden: Vec<PathBuf>,
    /// The stages to serve. All that the host can, if empty.
    pub stages: Vec<String>,
    pub drain_timeout: Duration,
    pub backs_off: bool,
}

/// A host that is ready to take tasks.
pub(crate) struct Host {
    config: Config,
    runner: Arc<Provers>,
    health: UnboundedReceiver<Event>,
    sandbox: sandbox::Host,
}

impl Host {
    pub(crate) async fn prepare(
        args: &HostArgs,
        settings: HostSettings,
        pipeline: &Pipeline,
        build: &Build,
    ) -> Result<Self> {
        if let Some(unknown) = settings.stages.iter().find(|name| pipeline.stage(name).is_none()) {
            let stages: Vec<_> = pipeline.stages.iter().map(|stage| stage.name.as_str()).collect();
            let cause = format!("there is no stage `{unknown}`: use some of {}", stages.join(", "));
            return Err(Failure::usage(cause));
        }
        allow_many_open_files()?;
        let (classes, inventory) =
            (args.gpus.classes(&pipeline.classes)?, args.gpus.discover().await?);
        for gpu in &inventory.unusable {
            tracing::error!("GPU {} cannot be used: {}", gpu.index, gpu.cause);
        }
        let (monitor, health) =
            Monitor::start(&inventory, args.gpus.policy()).await.map_err(Failure::usage)?;
        proofmill_telemetry::watch_gpus(&monitor);

        let sandbox = HostConfig::new(settings.sandbox, &settings.name, &settings.work_dir);
        let sandbox =
            HostConfig { hidden: settings.hidden, gpu_nodes: inventory.nodes.clone(), ..sandbox };
        let sandbox = sandbox::Host::open(sandbox).await.map_err(Failure::usage)?;
        if !sandbox.gaps().is_empty() {
            let gaps = Gap::summary(sandbox.gaps());
            tracing::warn!("provers run without these protections:\n{gaps}");
        }
        let (folder, composers) = (pipeline.folder.clone(), build.composers.clone());
        let executor = Executor::new(sandbox.clone(), folder, settings.name.clone(), composers);
        let homes = pipeline.stages.iter().map(|stage| executor.home(stage)).collect();
        // An agent with no list of its homes keeps them all, so a full disk need not stop it here.
        if let Err(cause) = sandbox.keep_homes(homes).await {
            tracing::warn!("{cause}");
        }

        let healthy = |gpu| Device { gpu, health: Health::Well };
        let mut host = HostInfo {
            tags: args.gpus.tags.clone(),
            devices: inventory.gpus.into_iter().map(healthy).collect(),
            cores: inventory.cores,
            memory: inventory.memory,
            slots: args.slots.unwrap_or(inventory.cores),
            slots_per_gpu: args.slots_per_gpu,
            ..HostInfo::default()
        };
        host.stages = served_stages(&settings.stages, pipeline, &classes, &host, &executor).await?;
        let outbox = Some(outboxes::take_over(&settings.work_dir, &settings.name));
        let config = Config {
            name: settings.name,
            host,
            classes,
            drain_timeout: settings.drain_timeout,
            outbox,
            backs_off: settings.backs_off,
        };
        let runner = Arc::new(Provers::new(executor, monitor, settings.work_dir));
        Ok(Self { config, runner, health, sandbox })
    }

    pub(crate) fn stages(&self) -> &[String] {
        &self.config.host.stages
    }

    /// Joins the fleet, and gives the agent's whole life, after which nothing of its provers is left.
    pub(crate) async fn join(
        self,
        ledger: Ledger,
        shutdown: Shutdown,
    ) -> Result<impl Future<Output = Result<()>> + use<>> {
        let Self { config, runner, health, sandbox } = self;
        let HostInfo { stages, devices, slots, .. } = &config.host;
        let (gpus, slots) = (counted(devices.len(), "GPU"), counted(*slots as usize, "CPU slot"));
        let (name, stages) = (&config.name, stages.join(", "));
        let ready = format!("agent `{name}` serves [{stages}] with {gpus} and {slots}");
        let agent = Agent::start(ledger, config, runner).await?;
        tracing::info!("{ready}");
        Ok(async move {
            let _pruning = AbortOnDropHandle::new(tokio::spawn(prune_homes(sandbox.clone())));
            // As a task, it shares a thread with the connection that wakes it.
            let ended = AbortOnDropHandle::new(tokio::spawn(agent.run(health, shutdown))).await;
            let closed = sandbox.close().await.map_err(Failure::work);
            ended?.map_err(Failure::from).and(closed)
        })
    }
}

/// A stage whose own class fits this host must have its prover here. Any other is served only if it
/// has, for the sake of the tasks that name a class of their own.
async fn served_stages(
    asked: &[String],
    pipeline: &Pipeline,
    classes: &Classes,
    host: &HostInfo,
    executor: &Executor,
) -> Result<Vec<String>> {
    let mut served = Vec::new();
    let is_asked = |name| asked.is_empty() || asked.contains(name);
    for stage in pipeline.stages.iter().filter(|stage| is_asked(&stage.name)) {
        let unschedulable = match classes.get(&stage.hardware) {
            Some(class) => host.never_fits(stage, class).map(|why| why.to_string()),
            None => Some(format!("this host does not define the class `{}`", stage.hardware)),
        };
        if let Some(why) = &unschedulable {
            tracing::info!("stage {} does not fit this host: {why}", stage.name);
        }
        if classes.values().any(|class| host.never_fits(stage, class).is_none()) {
            match executor.check(stage).await {
                Ok(()) => served.push(stage.name.clone()),
                Err(cause) if unschedulable.is_some() => tracing::info!("{cause}"),
                Err(cause) => return Err(Failure::usage(cause)),
            }
        }
    }
    Ok(served)
}

async fn prune_homes(sandbox: sandbox::Host) {
    loop {
        if let Err(cause) = sandbox.prune_homes().await {
            tracing::warn!("{cause}");
        }
        tokio::time::sleep(Duration::from_secs(24 * 3600)).await;
    }
}

/// Each attachment of each running task is an open file.
fn allow_many_open_files() -> std::io::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

pub(crate) fn hostname() -> Result<String> {
    Ok(nix::unistd::gethostname().map_err(std::io::Error::from)?.to_string_lossy().into_owned())
}
