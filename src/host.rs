//! Setting up this host for an agent: its hardware, its sandbox and its provers, all checked before any work.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use proofmill_agent::{Advert, Agent, Config, Device, Provers, Shutdown};
use proofmill_hwprofiles::{Event, Health, Inventory, Monitor};
use proofmill_ledger::Ledger;
use proofmill_pipeline::file::{Class, Classes, Pipeline};
use proofmill_provers::Executor;
use proofmill_sandbox::{self as sandbox, Gap, HostConfig};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio_util::task::AbortOnDropHandle;

use crate::cli::{GpuArgs, HostArgs};
use crate::failure::{Failure, Result};
use crate::output::counted;
use crate::{Build, load, outboxes};

/// What differs between the daemon and `run`.
#[derive(Clone)]
pub(crate) struct Role {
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
        role: Role,
        pipeline: &Pipeline,
        build: &Build,
    ) -> Result<Self> {
        if let Some(unknown) = role.stages.iter().find(|name| pipeline.stage(name).is_none()) {
            let stages: Vec<_> = pipeline.stages.iter().map(|stage| stage.name.as_str()).collect();
            return Err(Failure::usage(format!(
                "there is no stage `{unknown}`: use some of {}",
                stages.join(", ")
            )));
        }
        allow_many_open_files()?;
        let (classes, inventory) =
            (args.gpus.classes(&pipeline.classes)?, args.gpus.discover().await?);
        for card in &inventory.unusable {
            tracing::error!("GPU {} cannot be used: {}", card.index, card.cause);
        }
        let (monitor, health) =
            Monitor::start(&inventory, args.gpus.policy()).await.map_err(Failure::usage)?;
        proofmill_telemetry::watch_gpus(&monitor);

        let sandbox = HostConfig::new(role.sandbox, &role.name, &role.work_dir);
        let sandbox =
            HostConfig { hidden: role.hidden, gpu_nodes: inventory.nodes.clone(), ..sandbox };
        let sandbox = sandbox::Host::open(sandbox).await.map_err(Failure::usage)?;
        if !sandbox.gaps().is_empty() {
            tracing::warn!(
                "provers run without these protections:\n{}",
                Gap::summary(sandbox.gaps())
            );
        }
        let executor = Executor::new(
            sandbox.clone(),
            pipeline.folder.clone(),
            role.name.clone(),
            build.composers.clone(),
        );
        let homes = pipeline.stages.iter().map(|stage| executor.home(stage)).collect();
        // An agent with no list of its homes keeps them all, so a full disk need not stop it here.
        if let Err(cause) = sandbox.keep_homes(homes).await {
            tracing::warn!("{cause}");
        }

        let mut host = args.advert(&inventory);
        host.stages = served_stages(&role.stages, pipeline, &classes, &host, &executor).await?;
        let outbox = Some(outboxes::take_over(&role.work_dir, &role.name));
        let config = Config {
            name: role.name,
            host,
            classes,
            drain_timeout: role.drain_timeout,
            outbox,
            backs_off: role.backs_off,
        };
        Ok(Self {
            config,
            runner: Arc::new(Provers::new(executor, monitor, role.work_dir)),
            health,
            sandbox,
        })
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
        let Advert { stages, devices, slots, .. } = &config.host;
        let hardware = format!(
            "{} and {}",
            counted(devices.len(), "GPU"),
            counted(*slots as usize, "CPU slot")
        );
        let ready =
            format!("agent `{}` serves [{}] with {hardware}", config.name, stages.join(", "));
        let agent = Agent::join(ledger, config, runner).await?;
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
    host: &Advert,
    executor: &Executor,
) -> Result<Vec<String>> {
    let mut served = Vec::new();
    for stage in
        pipeline.stages.iter().filter(|stage| asked.is_empty() || asked.contains(&stage.name))
    {
        let misfit = match classes.get(&stage.hardware) {
            Some(class) => host.never_fits(stage, class).map(|misfit| misfit.to_string()),
            None => Some(format!("this host does not define the class `{}`", stage.hardware)),
        };
        if let Some(misfit) = &misfit {
            tracing::info!("stage {} does not fit this host: {misfit}", stage.name);
        }
        if classes.values().any(|class| host.never_fits(stage, class).is_none()) {
            match executor.check(stage).await {
                Ok(()) => served.push(stage.name.clone()),
                Err(cause) if misfit.is_some() => tracing::info!("{cause}"),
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

impl HostArgs {
    fn advert(&self, inventory: &Inventory) -> Advert {
        Advert {
            tags: self.gpus.tags.clone(),
            devices: inventory
                .gpus
                .iter()
                .map(|gpu| Device { gpu: gpu.clone(), health: Health::Well })
                .collect(),
            cores: inventory.cores,
            memory: inventory.memory,
            slots: self.slots.unwrap_or(inventory.cores),
            slots_per_gpu: self.slots_per_gpu,
            ..Advert::default()
        }
    }
}

impl GpuArgs {
    pub(crate) async fn discover(&self) -> Result<Inventory> {
        let (exclusions, policy) = (self.exclude_gpus.clone(), self.policy());
        tokio::task::spawn_blocking(move || proofmill_hwprofiles::discover(&exclusions, &policy))
            .await?
            .map_err(Failure::usage)
    }

    /// `common` and this host's own. A class must mean the same on every host, so none is replaced.
    pub(crate) fn classes(&self, common: &Classes) -> Result<Classes> {
        let Some(path) = &self.classes else { return Ok(common.clone()) };
        let own = load::classes(path)?;
        if let Some(name) =
            own.keys().find(|name| *name == Class::CPU || common.contains_key(*name))
        {
            return Err(Failure::usage(format!(
                "{}: the class `{name}` exists already: give this one another name",
                path.display()
            )));
        }
        Ok(own.into_iter().chain(common.clone()).collect())
    }
}
