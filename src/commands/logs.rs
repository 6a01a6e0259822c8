//! `proofmill logs`

use std::io::{self, IsTerminal, Write};

use proofmill_ledger::{Ledger, LogSnapshot, Subject};
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{Id, StepOutcome, Task};
use proofmill_store::Kind;
use serde::Serialize;

use super::task_id::IdPrefix;
use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The task's id, as `status`, `explain` and `dead list` show it, or the start of it
    task: IdPrefix,
    /// Which attempt, counting from 1 [default: the latest]
    #[arg(long, value_name = "N")]
    attempt: Option<u32>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: FleetArgs,
}

/// One run of a prover. Several share a number if one was handed back, or the stage runs copies.
#[derive(Serialize)]
struct Run {
    attempt: u32,
    host: String,
    outcome: String,
    output: String,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.open(build, Intent::Read).await?;
        let task = self.task.resolve(&ledger).await?;
        let mut runs = runs(&ledger, task).await?;
        let unknown = || Failure::work(format!("no attempt at the task {task} is in the history"));
        let latest = runs.last().ok_or_else(unknown)?.attempt;
        let attempt = self.attempt.unwrap_or(latest);
        runs.retain(|run| run.attempt == attempt);
        if runs.is_empty() {
            return Err(Failure::work(format!(
                "attempt {attempt} at the task {task} is not in the history; the latest is {latest}"
            )));
        }
        if self.json { output::json(&runs) } else { runs.iter().try_for_each(print) }
    }
}

/// Oldest first.
async fn runs(ledger: &Ledger, id: Id) -> Result<Vec<Run>> {
    let record = ledger.records.find(id).await?.filter(|entry| entry.key.kind == Kind::Task);
    let task: Option<Task> = record.map(|entry| entry.decode()).transpose()?;
    let history = ledger.history.read(Subject::Task(id)).await?;
    let steps =
        history.steps.iter().filter(|step| !matches!(step.outcome, StepOutcome::Gathered(_)));
    let ended = steps.map(|step| {
        let snapshot = history.glimpses.iter().rfind(|snapshot| snapshot.is_of(step));
        let output = snapshot.map(|snapshot| snapshot.output_tail.clone()).unwrap_or_default();
        let (host, outcome) = (step.host.clone(), super::explain::in_words(&step.outcome));
        (step.started, Run { attempt: step.attempt, host, outcome, output })
    });
    let unended = history.unended().map(|snapshot| {
        let is_running = task.as_ref().is_some_and(|task| snapshot.is_of_running(task));
        let outcome = if is_running { "still running" } else { "its end is not known" }.to_owned();
        let LogSnapshot { attempt, host, since, output_tail: output, .. } = snapshot.clone();
        (since, Run { attempt, host, outcome, output })
    });
    let mut runs: Vec<_> = ended.chain(unended).collect();
    runs.sort_by_key(|(began, _)| began.0);
    Ok(runs.into_iter().map(|(_, run)| run).collect())
}

fn print(Run { attempt, host, outcome, output }: &Run) -> Result<()> {
    let silent = if output.is_empty() { " (no output)" } else { "" };
    say(escaped(&format!("attempt {attempt} on {host}: {outcome}{silent}")));
    if io::stdout().is_terminal() {
        output.lines().map(escaped).try_for_each(output::line)
    } else {
        output::Stdout.write_all(output.as_bytes())?;
        Ok(output::Stdout.flush()?)
    }
}
