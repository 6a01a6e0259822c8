//! `proofmill dead`

mod letter;
mod print;

use std::path::{Path, PathBuf};

use proofmill_artifacts::{Content, Owner};
use proofmill_ledger::{DoneReason, Ledger};
use proofmill_pipeline::json;
use proofmill_pipeline::task::Task;
use proofmill_store::{Key, Kind};

use self::letter::{DeadLetter, find};
use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::plural::counted;
use crate::{load, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    fleet: FleetArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List dead tasks, and messages that were rejected
    List {
        /// Include duplicates and late inputs
        #[arg(long)]
        all: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show one, with its input and each attempt's resource usage and output
    Show {
        /// Its id, or the start of it
        id: String,
        /// Print its input alone: byte for byte, unless to a terminal
        #[arg(long, conflicts_with = "json")]
        input: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give dead tasks all their attempts again
    Retry {
        #[command(flatten)]
        selection: Selection,
        /// For one task: a mended input, which takes the old one's place in its block and fan-out
        #[arg(long, value_name = "FILE", conflicts_with = "all")]
        input: Option<PathBuf>,
    },
    /// Delete dead tasks for good
    Drop(Selection),
}

#[derive(clap::Args)]
struct Selection {
    /// Their ids, or the starts of them
    #[arg(required_unless_present = "all", conflicts_with = "all")]
    ids: Vec<String>,
    /// Every one
    #[arg(long)]
    all: bool,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let intent = match self.action {
            Action::List { .. } | Action::Show { .. } => Intent::Read,
            Action::Retry { .. } | Action::Drop(_) => Intent::Write,
        };
        let ledger = self.fleet.open(build, intent).await?;
        let mut dead = DeadLetter::all(&ledger).await?;
        match self.action {
            Action::List { all, json, .. } => {
                dead.retain(|letter| all || !letter.routine);
                if json { output::json(&dead) } else { print::list(&dead) }
            }
            Action::Show { id, input: true, .. } => print::input(&ledger, find(&dead, &id)?).await,
            Action::Show { id, json, .. } => print::show(&ledger, find(&dead, &id)?, json).await,
            Action::Retry { selection, input: Some(file) } => {
                mend(&ledger, &selection.pick(&dead)?, &file).await
            }
            Action::Retry { selection, input: None } => retry(&ledger, &selection, &dead).await,
            Action::Drop(selection) => drop_all(&ledger, &selection.pick(&dead)?).await,
        }
    }
}

impl Selection {
    fn pick<'a>(&self, dead: &'a [DeadLetter]) -> Result<Vec<&'a DeadLetter>> {
        if self.all {
            Ok(dead.iter().collect())
        } else {
            self.ids.iter().map(|id| find(dead, id)).collect()
        }
    }
}

async fn retry(ledger: &Ledger, selection: &Selection, dead: &[DeadLetter]) -> Result<()> {
    let (messages, tasks): (Vec<_>, Vec<_>) =
        selection.pick(dead)?.into_iter().partition(|letter| letter.key.kind == Kind::Rejected);
    if let Some(message) = messages.first().filter(|_| !selection.all) {
        return Err(Failure::usage(format!(
            "{} never became a task: mend what `dead show --input` prints, and submit that",
            message.id
        )));
    }
    for task in &tasks {
        ledger.tasks.change(&task.key, Task::revive).await?;
    }
    say(format_args!("Retrying {}.", counted(tasks.len(), "task")));
    Ok(())
}

async fn mend(ledger: &Ledger, dead: &[&DeadLetter], file: &Path) -> Result<()> {
    let [DeadLetter { key: key @ Key { kind: Kind::Task, .. }, .. }] = dead else {
        return Err(Failure::usage("--input mends exactly one task of a stage"));
    };
    let mut json = Vec::new();
    let read = json::compact(&*load::bytes(file)?, &mut json);
    read.map_err(|cause| Failure::usage(format!("{}: {cause}", load::name(file))))?;
    let payload =
        ledger.blobs.store_payload(Owner::Record(key.id), Content::Memory(json.into())).await?;
    let step = |task: &mut Task| {
        task.message.payload = Some(payload.clone());
        task.revive()
    };
    ledger.tasks.change(key, step).await?;
    say("Retrying 1 task, with its new input.");
    Ok(())
}

async fn drop_all(ledger: &Ledger, dead: &[&DeadLetter]) -> Result<()> {
    for letter in dead {
        match letter.key.kind {
            Kind::Rejected => {
                ledger.tasks.retire(&letter.key, letter.revision, DoneReason::Dropped).await?;
                if let Some(Content::Stored(body)) = &letter.input {
                    ledger.blobs.gc.release([body]).await?;
                }
            }
            _ => drop(ledger.tasks.discard(&letter.key, DoneReason::Dropped).await?),
        }
    }
    say(format_args!("Dropped {}.", counted(dead.len(), "task")));
    Ok(())
}
