//! `proofmill submit`

use std::path::PathBuf;
use std::time::Duration;

use proofmill_ledger::{Loader, Submission, Submitted, check_class};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Trace;

use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::{Failure, Result};
use crate::load;
use crate::logging::say;
use crate::plural::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The tasks: JSON Lines, JSON values one after another, or one array [default: standard input]
    #[arg(default_value = "-", hide_default_value = true)]
    file: PathBuf,
    /// The queue [default: the pipeline's only entry queue]
    #[arg(long)]
    queue: Option<String>,
    /// The hardware class that these tasks need, in place of their stage's
    #[arg(long, value_name = "CLASS")]
    hardware: Option<String>,
    /// Do the work even if the same payload was submitted before
    #[arg(long)]
    again: bool,
    /// The most tasks to submit in a second
    #[arg(long, value_name = "N", value_parser = pace)]
    rate: Option<Duration>,
    /// Publish to the entry subject, as a NATS user who may do nothing else
    #[arg(long, env = "PROOFMILL_AS_PRODUCER")]
    as_producer: bool,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        // A producer cannot read what is on record.
        let is_blind = self.as_producer && self.fleet.pipeline.is_none();
        let pipeline = match &self.queue {
            Some(_) if is_blind => self.fleet.empty()?,
            _ if self.as_producer => self.fleet.load(build)?,
            queue => self.fleet.describe(build, queue.as_deref()).await?,
        };
        let queue = match self.queue.as_deref() {
            // An operator may put a proof that was made elsewhere straight into the middle.
            Some(queue) if !self.as_producer && pipeline.has_reader(queue) => queue.to_owned(),
            Some(queue) if self.fleet.awaits_reader(&pipeline, queue) => queue.to_owned(),
            named => load::entry_queue(named, &pipeline)?,
        };
        if let Some(stage) = fan_out_above(&pipeline, &queue) {
            return Err(Failure::usage(format!(
                "`{queue}` holds parts of what stage {stage} fans out, and a submitted task would count as all of them"
            )));
        }
        if let Some(class) = &self.hardware {
            check_class(&pipeline, class).map_err(Failure::usage)?;
            let is_read = pipeline.stages.iter().any(|stage| stage.inputs.contains(&queue));
            if !is_read && !is_blind {
                let cause = format!("--hardware has no effect, as no stage reads `{queue}`");
                return Err(Failure::usage(cause));
            }
        }
        let tasks = load::tasks(&self.file, &pipeline)?;

        let submission = Submission {
            queue,
            hardware: self.hardware,
            again: self.again,
            pace: self.rate,
            trace: trace(),
            whole_input: false,
        };
        if self.as_producer {
            let count = counted(tasks.len(), "task");
            self.fleet.producer(&pipeline).await?.submit(&submission, tasks).await?;
            say(format_args!("Sent {count} to `{}`.", submission.queue));
            return Ok(());
        }
        let ledger = self.fleet.connect(pipeline, Intent::Write).await?;
        let Submitted { new, duplicates, cancelled } =
            Loader::new(&ledger, submission.clone(), tasks).await?.load_all().await?;
        let skipped = (duplicates > 0).then(|| {
            format!(", and skipped {} (--again repeats the work)", counted(duplicates, "duplicate"))
        });
        let (new, skipped) = (counted(new, "task"), skipped.unwrap_or_default());
        say(format_args!("Submitted {new} to `{}`{skipped}.", submission.queue));
        if cancelled > 0 {
            return Err(Failure::work(format!(
                "a reorg cancelled the blocks of the last {}, so they were left out",
                counted(cancelled, "task")
            )));
        }
        Ok(())
    }
}

/// The stage whose fan-out reaches `queue` with no collector between.
fn fan_out_above<'a>(pipeline: &'a Pipeline, queue: &str) -> Option<&'a str> {
    let (mut queues, mut stages): (_, Vec<_>) = (vec![queue], pipeline.stages.iter().collect());
    while let Some(queue) = queues.pop() {
        for writer in stages.extract_if(.., |stage| stage.output == queue) {
            if writer.fan_out {
                return Some(&writer.name);
            }
            queues.extend(writer.inputs.iter().map(String::as_str));
        }
    }
    None
}

/// The span of whoever runs this command.
fn trace() -> Option<Trace> {
    let value = std::env::var_os("TRACEPARENT").filter(|value| !value.is_empty())?;
    let parsed = value.to_string_lossy().parse();
    parsed.inspect_err(|fault| tracing::warn!("TRACEPARENT is ignored: {fault}")).ok()
}

/// The time between two tasks, at a rate in tasks a second.
pub(super) fn pace(rate: &str) -> std::result::Result<Duration, &'static str> {
    let rate = rate.parse::<f64>().ok().filter(|rate| (1e-6..=1e9).contains(rate));
    rate.map(|rate| Duration::from_secs_f64(rate.recip()))
        .ok_or("a rate is a positive number, such as 50 or 0.2")
}
