//! `proofmill results`

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::TryStreamExt;
use proofmill_artifacts::Content;
use proofmill_ledger::{Ledger, ResultEvent, ResultMessage};
use proofmill_pipeline::file::parse_duration;
use proofmill_pipeline::task::{Attachment, Fork, Id};
use proofmill_provers::AttachmentName;
use proofmill_store::{Error, NatsPipeline};
use serde_json::json;
use tokio::time::Instant;

use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::rollback::after_each_rollback;
use crate::{load, output};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The result queue [default: all of them]
    #[arg(long)]
    queue: Option<String>,
    /// Wait for this many results, and stop
    #[arg(long, value_name = "N")]
    count: Option<usize>,
    /// Stop waiting after this long; with --count, that is a failure
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Go on printing results as they come
    #[arg(long)]
    follow: bool,
    /// Print a line, in its place among the results, for each reorg that overtakes some of them
    #[arg(long)]
    reorgs: bool,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    fleet: FleetArgs,
}

/// What to do with the files that results carry.
#[derive(clap::Args)]
pub(crate) struct Files {
    /// Save the files that are attached to each result, in DIR/ID/
    #[arg(long, value_name = "DIR")]
    attachments: Option<PathBuf>,
}

/// What has been printed, which a rollback of the store does not undo.
#[derive(Default)]
struct Printed {
    count: usize,
    ids: BTreeSet<Id>,
    /// The highest block of each result that still stands.
    standing: BTreeSet<u64>,
    /// The fork of the last notice.
    fork: Fork,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let pipeline = self.fleet.describe(build, self.queue.as_deref()).await?;
        if self.queue.as_ref().is_some_and(|queue| !self.fleet.awaits_reader(&pipeline, queue)) {
            load::choose_queue(self.queue.as_deref(), &pipeline.result_queues(), "a result queue")?;
        }
        let deadline = self.timeout.map(|timeout| Instant::now() + timeout);
        let mut printed = Printed::default();
        after_each_rollback(async |_| {
            let nats = self.fleet.locate(&pipeline, &Intent::Read).await?;
            let waits = self.follow || self.count.is_some();
            if waits && !wait_until_created(&nats, deadline).await? {
                return match self.count {
                    Some(_) => Err(Failure::work("timed out before the pipeline was created")),
                    None => Ok(()),
                };
            }
            let ledger = self.fleet.connect_at(&nats, pipeline.clone(), Intent::Read).await?;
            self.follow(&ledger, deadline, &mut printed).await
        })
        .await
    }

    async fn follow(
        &self,
        ledger: &Ledger,
        deadline: Option<Instant>,
        printed: &mut Printed,
    ) -> Result<()> {
        let mut results = ledger.results.follow(self.queue.as_deref());
        // A restored log begins with results that were printed before. Later ones are all new.
        let mut seen = printed.ids.clone();
        let has_reader = |queue: &str| -> Result<bool> {
            Ok(ledger.routing.topology()?.table.readers(queue).next().is_some())
        };
        while self.count != Some(printed.count) {
            // The deadline never cuts a line short.
            let next = match deadline {
                Some(deadline) => tokio::time::timeout_at(deadline, results.try_next()).await.ok(),
                None => Some(results.try_next().await),
            };
            match next.transpose()?.flatten() {
                // It was released before its queue's reader joined, and that reader has it too.
                Some(ResultEvent::Result(result))
                    if self.fleet.pipeline.is_none() && has_reader(&result.queue)? => {}
                Some(ResultEvent::Result(result)) => {
                    if !seen.contains(&result.id) {
                        self.files.print(ledger, &result).await?;
                        printed.ids.insert(result.id);
                        printed.standing.insert(result.blocks.last);
                        printed.count += 1;
                    }
                }
                Some(ResultEvent::Cancel { fork, .. })
                    if fork <= printed.fork && !seen.is_empty() => {}
                Some(ResultEvent::Cancel { from, fork })
                    if !printed.standing.split_off(&from).is_empty() =>
                {
                    printed.fork = fork;
                    if self.reorgs {
                        let cancelled = json!({ "from_block": from, "fork": fork });
                        output::json(&json!({ "cancelled": cancelled }))?;
                    }
                    say(format_args!(
                        "reorg: the results above that reach block {from} or later were overtaken; fork {fork} follows"
                    ));
                }
                Some(ResultEvent::CaughtUp) if !self.follow && self.count.is_none() => break,
                Some(ResultEvent::CaughtUp) => seen.clear(),
                Some(ResultEvent::Cancel { fork, .. }) => printed.fork = fork,
                None if self.follow && self.count.is_none() => break,
                None => {
                    let of = self.count.map(|count| format!(" of {count}")).unwrap_or_default();
                    return Err(Failure::work(format!(
                        "timed out with {}{of} results; `proofmill explain` says what the rest wait for",
                        printed.count
                    )));
                }
            }
        }
        Ok(())
    }
}

impl Files {
    /// Prints a result, once its files have been saved.
    pub(super) async fn print(&self, ledger: &Ledger, result: &ResultMessage) -> Result<()> {
        if let Some(folder) = &self.attachments {
            for attachment in &result.attachments {
                save(ledger, attachment, &folder.join(result.id.to_string())).await?;
            }
        }
        output::result(ledger, result).await
    }
}

/// Gives `false` if the pipeline still does not exist at `deadline`.
async fn wait_until_created(nats: &NatsPipeline, deadline: Option<Instant>) -> Result<bool> {
    let mut told = false;
    loop {
        match nats.exists().await {
            Ok(true) => return Ok(true),
            Ok(false) if !told => {
                say(format_args!("waiting: {}", nats.describe_absence().await?));
                told = true;
            }
            Ok(false) => {}
            Err(error @ Error::Unavailable(_)) if told => tracing::warn!("waiting: {error}"),
            Err(error) => return Err(Failure::usage(error)),
        }
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Ok(false);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// The file gets its name only once it is whole, and its digest has been checked.
async fn save(ledger: &Ledger, attachment: &Attachment, folder: &Path) -> Result<()> {
    let path =
        folder.join(attachment.name.parse::<AttachmentName>().map_err(Failure::work)?.as_str());
    let unwritable = |cause| Failure::work(format!("cannot write {}: {cause}", path.display()));
    fs::create_dir_all(folder).map_err(unwritable)?;
    let file =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder);
    let mut file = file.map_err(unwritable)?;
    output::copy(ledger, Content::Stored(attachment.blob.clone()), &mut file).await?;
    file.persist(&path).map(drop).map_err(|failed| unwritable(failed.error))
}
