//! A whole pipeline in one process: the same agent and collector as a fleet's, on the embedded store.

mod feeder;
mod progress;
mod watcher;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{TryStreamExt, future};
use proofmill_collector::Service;
use proofmill_ledger::membership::forget_members;
use proofmill_ledger::{Ledger, Loader, OpenOptions, ResultEvent, ResultMessage, Submission};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::Task;
use proofmill_sandbox::Mode;
use proofmill_store::{EmbeddedStore, Store};
use tokio::task::JoinSet;

use self::feeder::Feeder;
pub(crate) use self::progress::Progress;
use self::watcher::RunWatcher;
use crate::build::Build;
use crate::cli::HostArgs;
use crate::diagnosis::{Finding, WaitReason};
use crate::failure::{Failure, Result};
use crate::host::{Host, HostSettings};
use crate::logging::{hide_bars, say};
use crate::plural::counted;
use crate::signals;

const NAME: &str = "local";
const FINDINGS_SHOWN: usize = 20;

pub(crate) struct Local<'a> {
    pub pipeline: Arc<Pipeline>,
    pub queue: String,
    pub tasks: Vec<InputTask>,
    /// Where to keep the state, so that the run can be resumed.
    pub state: Option<&'a Path>,
    pub host: &'a HostArgs,
    pub sandbox: Mode,
}

impl Local<'_> {
    /// Gives each result to `take`, from the first, until all work has ended or none of it can go on.
    pub(crate) async fn run(
        self,
        build: &Build,
        progress: &mut Progress,
        mut take: impl AsyncFnMut(&Ledger, ResultMessage) -> Result<()>,
    ) -> Result<()> {
        build.strategies.check(&self.pipeline).map_err(Failure::usage)?;
        let shutdown = signals::shutdown()?;
        let scratch = tempfile::Builder::new().prefix("proofmill-").tempdir()?;
        let folder = std::path::absolute(self.state.unwrap_or(scratch.path()))?;
        std::fs::create_dir_all(&folder).map_err(|cause| {
            Failure::usage(format!("cannot create {}: {cause}", folder.display()))
        })?;
        let file = folder.join("ledger.redb");
        let resumed = file.exists();
        let open = if self.state.is_some() { EmbeddedStore::open } else { EmbeddedStore::scratch };
        let store = Arc::new(open(&file)?);

        let settings = HostSettings {
            name: NAME.to_owned(),
            sandbox: self.sandbox,
            work_dir: folder.join("work"),
            hidden: vec![file],
            stages: Vec::new(),
            drain_timeout: Duration::ZERO,
            backs_off: false,
        };
        let host = Host::prepare(self.host, settings, &self.pipeline, build).await?;
        let options = OpenOptions { exclusive: true, ..OpenOptions::default() };
        let ledger =
            Ledger::connect(store.clone(), without_reorgs(&self.pipeline), options).await?;
        resume(&ledger).await?;
        let queue = self.queue.clone();
        let submission = Submission { queue, whole_input: true, ..Submission::default() };
        let feeder = Feeder::new(Loader::new(&ledger, submission, self.tasks).await?, self.queue);
        let starting = RunWatcher::start(ledger.clone(), feeder, progress);
        let started = shutdown.drain.run_until_cancelled(starting).await;
        let mut watcher = started.ok_or_else(|| interrupted(self.state))??;
        let loader = watcher.feeder.loader();
        if resumed && let duplicates @ 1.. = loader.submitted().duplicates {
            let least = if loader.remaining().is_empty() { "" } else { "at least " };
            say(format_args!("Resuming: {least}{} came in before.", counted(duplicates, "task")));
        }

        let mut services = JoinSet::new();
        let collector = Service::join(ledger.clone(), NAME, &build.strategies).await?;
        let collector = collector.run(shutdown.drain.clone());
        services.spawn(async { Ok(collector.await?) });
        services.spawn(host.join(ledger.clone(), shutdown.clone()).await?);

        let (mut results, mut taken) = (ledger.results.follow(None), 0);
        let watching = async {
            let mut ending =
                std::pin::pin!(future::maybe_done(watcher.until_quiet(&build.strategies)));
            let mut ended = false;
            while !ended || taken < store.log_floor() {
                tokio::select! {
                    released = results.try_next() => if let Some(ResultEvent::Result(result)) = released? {
                        take(&ledger, result).await?;
                        taken += 1;
                    },
                    () = &mut ending, if !ended => ended = true,
                }
            }
            Ok(ending.take_output().transpose()?.unwrap_or_default())
        };
        let ended = tokio::select! {
            ended = watching => ended,
            // A service ends by itself only for an error or a signal.
            Some(service) = services.join_next() => service?.and(Err(interrupted(self.state))),
        };
        let feeder = watcher.feeder;
        hide_bars();
        if !resumed && let duplicates @ 1.. = feeder.loader().submitted().duplicates {
            say(format_args!("Skipped {} in the input.", counted(duplicates, "duplicate")));
        }
        let ended = ended.and_then(|findings| report(findings, &feeder));
        shutdown.drain.cancel();
        services.join_all().await.into_iter().fold(ended, Result::and)
    }
}

/// Nothing can cancel blocks here, so no collector need keep inputs in case something does.
fn without_reorgs(pipeline: &Pipeline) -> Arc<Pipeline> {
    let mut pipeline = pipeline.clone();
    pipeline.delivery.reorg_depth = 0;
    Arc::new(pipeline)
}

/// What an earlier run was proving starts again at no cost, and what it gave up gets another chance.
async fn resume(ledger: &Ledger) -> Result<()> {
    forget_members(&ledger.records).await?;
    let reopen = |task: &mut Task| {
        task.holders().first().cloned().is_some_and(|holder| task.hand_back(&holder))
            || task.revive()
    };
    for key in ledger.tasks.scan(|key, mut task| reopen(&mut task).then(|| key.clone())).await? {
        ledger.tasks.change(&key, reopen).await?;
    }
    Ok(())
}

fn report(mut findings: Vec<Finding>, feeder: &Feeder) -> Result<()> {
    let next = feeder.next_block();
    // It is in the input, for all that a diagnosis can tell.
    let is_unfed = |block| next.is_some_and(|next| block >= next);
    findings.retain(|each| !(each.state == WaitReason::Missing && is_unfed(each.block)));
    let Some(first) = findings.first().map(|first| first.block).or(next) else { return Ok(()) };
    findings.iter().take(FINDINGS_SHOWN).for_each(say);
    if findings.len() > FINDINGS_SHOWN {
        say(format_args!("and {}", counted(findings.len() - FINDINGS_SHOWN, "more such line")));
    }
    if let Some(next) = next {
        let left = counted(feeder.loader().remaining().len(), "more task");
        say(format_args!("the entry queue has no room for {left}, from block {next} on"));
    }
    Err(Failure::work(format!("the run cannot finish; the first block that is held up is {first}")))
}

fn interrupted(state: Option<&Path>) -> Failure {
    Failure::work(match state {
        Some(_) => "interrupted; the same command resumes the run",
        None => "interrupted; with --state, a run can be resumed",
    })
}
