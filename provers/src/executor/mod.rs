//! The agent's side: from a stage and a request to a process, and from its end to a result.

mod json;
mod setup;

use std::path::PathBuf;

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{AttemptResult, Failure};
use proofmill_sandbox::{Command, Host};
use tokio_util::sync::CancellationToken;

use crate::process::{Launch, Launcher};
use crate::{Data, Execution, LogTail, Placement, ProofRequest, Stuck, Worker, WorkerId, resident};

/// Runs the provers of one pipeline on one host. It keeps no state between requests.
#[derive(Clone, Debug)]
pub struct Executor(Launcher);

/// Why a stage cannot run on this host.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("stage `{stage}` cannot run here: {cause}")]
pub struct CheckError {
    stage: String,
    cause: String,
}

impl Executor {
    /// `folder` is the pipeline's absolute folder, and `composers` are this binary's
    /// [`Registry::names`](crate::Registry::names).
    pub fn new(
        host: Host,
        folder: impl Into<PathBuf>,
        agent: impl Into<String>,
        composers: Vec<String>,
    ) -> Self {
        let (folder, agent, log_tail) = (folder.into(), agent.into(), LogTail::default());
        Self(Launcher { host, folder, agent, composers, log_tail })
    }

    /// The name of the agent that it works for.
    pub fn agent(&self) -> &str {
        &self.0.agent
    }

    /// An executor for one attempt, whose output `log_tail` shows.
    pub fn with_log_tail(&self, log_tail: LogTail) -> Self {
        Self(Launcher { log_tail, ..self.0.clone() })
    }

    /// Finds a stage's programs and enters its folder in a trial sandbox. Nothing of the stage runs.
    pub async fn check(&self, stage: &Stage) -> Result<(), CheckError> {
        let refuse = |cause| CheckError { stage: stage.name.clone(), cause };
        let prover = self.0.prover(stage).map_err(refuse)?;
        if let Some(setup) = &stage.setup {
            self.0.setup(stage, setup).map_err(refuse)?;
        }
        let trial = async {
            let cwd = Some(self.0.folder.clone());
            let entering =
                Command { args: vec!["-c".into(), ":".into()], cwd, ..Command::new("/bin/sh") };
            self.0.sandbox(stage, &[], &prover).await?.spawn(entering).await
        };
        let entered = trial.await.map_err(|error| refuse(error.to_string()))?;
        entered.wait().await.map(drop).map_err(|stuck| refuse(stuck.to_string()))
    }

    /// The stage's lasting `HOME` on this host.
    pub fn home(&self, stage: &Stage) -> PathBuf {
        self.0.home(stage)
    }

    /// Whether this host has yet to run the stage's `setup`.
    pub fn needs_setup(&self, stage: &Stage) -> bool {
        setup::is_needed(&self.0, stage)
    }

    /// Runs the stage's `setup`, if this host has yet to. The error ends with its last line of output.
    pub async fn set_up(
        &self,
        stage: &Stage,
        placement: &Placement,
        stop: CancellationToken,
    ) -> (Result<(), String>, Option<Stuck>) {
        let (task, block, traceparent, attachments) = Default::default();
        let input = Data::Memory(Default::default());
        let no_task = ProofRequest { task, block, attempt: 1, traceparent, input, attachments };
        let launch = Launch::new(&self.0, stage, placement, no_task, stop);
        let Err(Execution { result, usage, stuck, .. }) = setup::ensure(&launch).await else {
            return (Ok(()), None);
        };
        let why = match result {
            AttemptResult::Failed { failure: Failure::Start(why), .. } => why,
            AttemptResult::Failed { failure, .. } => failure.to_string(),
            _ => "its setup was stopped".to_owned(),
        };
        let said = usage.output_tail.lines().rfind(|line| !line.trim().is_empty());
        (Err(said.map_or(why.clone(), |line| format!("{why}: {}", printable(line)))), stuck)
    }

    /// Makes one attempt, after the stage's `setup` if this host has yet to run that.
    ///
    /// `warm` serves the request if it [suits](Worker::suits) the stage and placement. Any other
    /// worker is stopped first. `stop` sends SIGTERM, and SIGKILL after the stage's `kill_grace`.
    /// On return, no process is left but those in [`Execution::warm`] and [`Execution::stuck`].
    /// Dropping the future kills them all, but does not wait for them.
    pub async fn execute(
        &self,
        stage: &Stage,
        placement: &Placement,
        request: ProofRequest,
        warm: Option<Worker>,
        stop: CancellationToken,
    ) -> Execution<Worker> {
        if stop.is_cancelled() {
            return Execution { warm, ..Execution::unstarted(AttemptResult::Stopped) };
        }
        let launch = Launch::new(&self.0, stage, placement, request, stop);
        if let Some(worker) = warm {
            let ended = if worker.suits(stage, placement) {
                match resident::reuse(&launch, worker).await {
                    Ok(attempt) => return attempt,
                    Err(ended) => ended,
                }
            } else {
                worker.stop().await.err()
            };
            if let Some(stuck) = ended {
                let cause = "the processes of the slot's last prover outlast SIGKILL";
                return Execution { stuck: Some(stuck), ..Execution::cannot_start(cause) };
            }
        }
        let attempt = async {
            setup::ensure(&launch).await?;
            match WorkerId::of(stage) {
                Some(id) => resident::start(&launch, id).await,
                None => json::run(&launch).await,
            }
        };
        attempt.await.unwrap_or_else(|cut_short| cut_short)
    }
}
