//! Starting a stage's processes: prover and `setup` get the same sandbox and environment.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use proofmill_pipeline::file::{Memlock, Program, Stage};
use proofmill_pipeline::task::{AttemptResult, Failure};
use proofmill_sandbox::{self as sandbox, Command, Host, Limits, Sandbox, Spec};
use tokio_util::sync::CancellationToken;

use super::{Running, environment, identity, lookup};
use crate::attachment::{INCOMING, OUTGOING};
use crate::{Execution, Gpu, LogTail, Output, Placement, ProofRequest};

/// What all the processes of one pipeline on one host have in common.
#[derive(Clone, Debug)]
pub(crate) struct Launcher {
    pub host: Host,
    pub folder: PathBuf,
    pub agent: String,
    pub composers: Vec<String>,
    pub log_tail: LogTail,
}

impl Launcher {
    pub(crate) fn home(&self, stage: &Stage) -> PathBuf {
        self.host.home(&identity::home_name(&self.folder, stage))
    }

    /// The stage's prover, with no environment yet.
    pub(crate) fn prover(&self, stage: &Stage) -> Result<Command, String> {
        match &stage.program {
            Program::Command(words) | Program::Resident(words) => self.command(stage, words),
            Program::Composer(name) => lookup::composer(name, &self.composers),
        }
    }

    pub(crate) fn setup(&self, stage: &Stage, words: &[String]) -> Result<Command, String> {
        self.command(stage, words).map_err(|cause| format!("for its setup, {cause}"))
    }

    fn command(&self, stage: &Stage, words: &[String]) -> Result<Command, String> {
        lookup::command(words, &self.folder, &environment::search_path(stage))
    }

    pub(crate) async fn sandbox(
        &self,
        stage: &Stage,
        gpus: &[Gpu],
        command: &Command,
    ) -> Result<Sandbox, sandbox::Error> {
        // One GPU of unknown place leaves the whole prover unplaced.
        let numa_nodes: Option<Vec<_>> = gpus.iter().map(|gpu| gpu.numa_node).collect();
        let mut numa_nodes = numa_nodes.unwrap_or_default();
        numa_nodes.sort_unstable();
        numa_nodes.dedup();
        let memlock = stage.memlock.map(|limit| match limit {
            Memlock::Bytes(bytes) => sandbox::Memlock::Bytes(bytes),
            Memlock::Unlimited => sandbox::Memlock::Unlimited,
        });
        let mut readable = [std::slice::from_ref(&self.folder), &stage.readable].concat();
        readable.extend(lookup::needs(&command.program, &environment::search_path(stage)));
        let (memory, cpus, max_processes) = (stage.memory, stage.cpus, stage.max_processes);
        let spec = Spec {
            limits: Limits { memory, cpus, max_processes, memlock, numa_nodes },
            gpu_nodes: gpus.iter().flat_map(|gpu| gpu.nodes.clone()).collect(),
            readable,
            writable: stage.writable.clone(),
            network: stage.network,
            home: Some(identity::home_name(&self.folder, stage)),
            folders: &[INCOMING, OUTGOING],
        };
        self.host.sandbox(&spec).await
    }
}

/// What the processes of one attempt have in common.
pub(crate) struct Launch<'a> {
    pub launcher: &'a Launcher,
    pub stage: &'a Stage,
    pub placement: Placement,
    pub request: Arc<ProofRequest>,
    pub traceparent: String,
    stop: CancellationToken,
}

impl<'a> Launch<'a> {
    pub(crate) fn new(
        launcher: &'a Launcher,
        stage: &'a Stage,
        placement: &Placement,
        request: ProofRequest,
        stop: CancellationToken,
    ) -> Self {
        let traceparent = request.traceparent.clone().unwrap_or_else(environment::new_traceparent);
        let (placement, request) = (placement.in_pci_order(), Arc::new(request));
        Self { launcher, stage, placement, request, traceparent, stop }
    }

    pub(crate) async fn sandbox<W>(&self, command: &Command) -> Result<Sandbox, Execution<W>> {
        self.prepare(self.launcher.sandbox(self.stage, &self.placement.gpus, command)).await
    }

    /// Starts the command in the pipeline's folder. Its own variables win over the common ones.
    pub(crate) async fn spawn<W>(
        &self,
        sandbox: Sandbox,
        mut command: Command,
    ) -> Result<Running, Execution<W>> {
        let mut env = self.environment(&sandbox).map_err(Execution::cannot_start)?;
        env.append(&mut command.env);
        let command = Command { env, cwd: Some(self.launcher.folder.clone()), ..command };
        let process = sandbox.spawn(command).await.map_err(Execution::cannot_start)?;
        Ok(Running::new(process, &sandbox, self.stage, &self.launcher.log_tail))
    }

    /// Awaits `work` until `limit` passes or the caller stops the attempt. Finished work wins a tie.
    pub(crate) async fn within<T>(
        &self,
        limit: Option<Duration>,
        timed_out: impl FnOnce(Duration) -> Failure,
        work: impl Future<Output = T>,
    ) -> Result<T, AttemptResult<Output>> {
        let limit = limit.unwrap_or(Duration::MAX);
        tokio::select! {
            biased;
            done = tokio::time::timeout(limit, work) => done.map_err(|_| timed_out(limit).into()),
            () = self.stop.cancelled() => Err(AttemptResult::Stopped),
        }
    }

    /// Awaits a step that comes before any process, such as copying a large input.
    pub(crate) async fn prepare<T, W, E: ToString>(
        &self,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Execution<W>> {
        match self.stop.run_until_cancelled(step).await {
            Some(done) => done.map_err(Execution::cannot_start),
            None => Err(Execution::unstarted(AttemptResult::Stopped)),
        }
    }

    fn environment(&self, sandbox: &Sandbox) -> Result<BTreeMap<String, String>, String> {
        let others_hidden = self.launcher.host.hides_other_gpus();
        let gpus =
            environment::gpu_variables(&self.placement, self.stage.cuda_devices, others_hidden);
        let ours = [
            ("PATH", environment::search_path(self.stage)),
            ("TRACEPARENT", self.traceparent.clone()),
            ("PROOFMILL_AGENT", self.launcher.agent.clone()),
            ("PROOFMILL_SCRATCH", as_text(sandbox.scratch().path())?),
        ];
        let mut env = BTreeMap::from([("HOME".to_owned(), as_text(sandbox.home())?)]);
        env.extend(self.stage.env.clone());
        env.extend(ours.into_iter().chain(gpus).map(|(name, value)| (name.to_owned(), value)));
        Ok(env)
    }
}

pub(crate) fn as_text(path: &Path) -> Result<String, String> {
    let text = path.to_str().map(str::to_owned);
    text.ok_or_else(|| format!("the path {} is not UTF-8", path.display()))
}
