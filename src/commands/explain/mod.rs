//! `proofmill explain`

mod spans;
mod waterfall;

use std::collections::BTreeSet;

use proofmill_ledger::Subject;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{Blocks, Id, Role, Task, Timestamp};
use proofmill_store::Key;
use serde_json::json;

pub(super) use self::spans::in_words;
use super::cancel::block_number;
use super::task_id::IdPrefix;
use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::diagnosis::{Diagnosis, Finding, WaitReason, diagnose, without_scheduler};
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::output;

const FINDINGS_SHOWN: usize = 50;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A block number, or a task's id or the start of it [default: every unfinished block]
    #[arg(value_name = "BLOCK|TASK", value_parser = subject)]
    subject: Option<Named>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: FleetArgs,
}

/// A subject as the user wrote it.
#[derive(Clone)]
enum Named {
    Block(u64),
    Task(IdPrefix),
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let ledger = self.fleet.open(build, Intent::Read).await?;
        let diagnosis = diagnose(&ledger, &build.strategies).await?;
        diagnosis.disputes().for_each(|dispute| tracing::warn!("{}", escaped(&dispute)));
        if diagnosis.election.active.is_none() {
            say(without_scheduler(
                diagnosis.members.iter().any(|member| member.role == Role::Agent),
            ));
        }
        let Diagnosis { mut findings, mut tasks, .. } = diagnosis;
        let subject = match &self.subject {
            Some(Named::Block(block)) => Subject::Block(*block),
            Some(Named::Task(prefix)) => Subject::Task(prefix.resolve(&ledger).await?),
            None => return if self.json { output::json(&findings) } else { print(&findings) },
        };

        tasks.retain(|(key, task)| concerns(subject, task.message.lineage.blocks, &[key.id]));
        // A group lists no tasks, and is filed under its oldest block alone.
        let group = |(key, task): &(Key, Task)| {
            let groups = findings.iter().filter(|finding| finding.state == WaitReason::Gathering);
            let block = task.message.lineage.blocks.first;
            let mut groups = groups.filter(|group| group.at == key.reader && group.block <= block);
            groups.next_back().filter(|_| task.is_open()).cloned()
        };
        let groups: BTreeSet<_> = tasks.iter().filter_map(group).collect();
        findings.retain(|finding| {
            concerns(subject, finding.blocks(), &finding.tasks) || groups.contains(finding)
        });
        let spans = spans::of(ledger.history.read(subject).await?, &tasks, Timestamp::now());
        if let Subject::Task(task) = subject
            && spans.is_empty()
            && tasks.is_empty()
            && !ledger.records.is_done(task).await?
        {
            return Err(Failure::work(format!("nothing is known of the task {task}")));
        }
        if self.json {
            return output::json(&json!({ "findings": findings, "steps": spans }));
        }
        print(&findings)?;
        waterfall::print(&spans)
    }
}

fn concerns(subject: Subject, blocks: Blocks, tasks: &[Id]) -> bool {
    match subject {
        Subject::Block(block) => blocks.contains(Blocks::one(block)),
        Subject::Task(task) => tasks.contains(&task),
    }
}

fn print(findings: &[Finding]) -> Result<()> {
    findings.iter().take(FINDINGS_SHOWN).try_for_each(output::line)?;
    match findings.get(FINDINGS_SHOWN) {
        Some(next) => output::line(format_args!(
            "and more from block {}: name a block, or use --json",
            next.block
        )),
        None if findings.is_empty() => output::line("nothing is waiting"),
        None => Ok(()),
    }
}

/// A number is a block, unless it is a whole id.
fn subject(text: &str) -> std::result::Result<Named, &'static str> {
    let block = block_number(text).ok().filter(|_| text.parse::<Id>().is_err());
    let named = block.map(Named::Block).or_else(|| text.parse().map(Named::Task).ok());
    named.ok_or("it is neither a block number nor a task's id")
}
