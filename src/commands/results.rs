//! `proofmill results`

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::TryStreamExt;
use proofmill_ledger::{Content, Ledger, Outcome, Released};
use proofmill_pipeline::file::parse_duration;
use proofmill_pipeline::task::{Attachment, Fork, Id};
use proofmill_provers::AttachmentName;
use serde_json::json;
use tokio::time::Instant;

use crate::afresh::after_each_rollback;
use crate::cli::FleetArgs;
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::{Build, load, output};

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
            let ledger = if self.follow || self.count.is_some() {
                match self.fleet.wait_to_look_at(pipeline.clone(), deadline).await? {
                    Some(ledger) => ledger,
                    None if self.count.is_none() => return Ok(()),
                    None => return Err(Failure::work("timed out before the pipeline was created")),
                }
            } else {
                self.fleet.look_at(pipeline.clone()).await?
            };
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
        let mut results = ledger.results(self.queue.as_deref());
        // A restored log begins with results that were printed before. Later ones are all new.
        let mut seen = printed.ids.clone();
        while self.count != Some(printed.count) {
            // The deadline never cuts a line short.
            let next = match deadline {
                Some(deadline) => tokio::time::timeout_at(deadline, results.try_next()).await.ok(),
                None => Some(results.try_next().await),
            };
            match next.transpose()?.flatten() {
                // It was released before its queue's reader joined, and that reader has it too.
                Some(Released::Result(outcome))
                    if self.fleet.pipeline.is_none()
                        && ledger.topology()?.readers(&outcome.queue).next().is_some() => {}
                Some(Released::Result(outcome)) => {
                    if !seen.contains(&outcome.id) {
                        self.files.print(ledger, &outcome).await?;
                        printed.ids.insert(outcome.id);
                        printed.standing.insert(outcome.blocks.last);
                        printed.count += 1;
                    }
                }
                Some(Released::Cancel { fork, .. }) if fork <= printed.fork && !seen.is_empty() => {
                }
                Some(Released::Cancel { from, fork })
                    if !printed.standing.split_off(&from).is_empty() =>
                {
                    printed.fork = fork;
                    if self.reorgs {
                        output::json(
                            &json!({ "cancelled": { "from_block": from, "fork": fork } }),
                        )?;
                    }
                    say(format_args!(
                        "reorg: the results above that reach block {from} or later were overtaken; fork {fork} follows"
                    ));
                }
                Some(Released::CaughtUp) if !self.follow && self.count.is_none() => break,
                Some(Released::CaughtUp) => seen.clear(),
                Some(Released::Cancel { fork, .. }) => printed.fork = fork,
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
    pub(super) async fn print(&self, ledger: &Ledger, outcome: &Outcome) -> Result<()> {
        if let Some(folder) = &self.attachments {
            for attachment in &outcome.attachments {
                save(ledger, attachment, &folder.join(outcome.id.to_string())).await?;
            }
        }
        output::result(ledger, outcome).await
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
