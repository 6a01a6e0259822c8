//! How far a run has come: a line for each stage on a terminal, and plain lines elsewhere if asked.

use std::collections::HashMap;

use indicatif::{ProgressBar, ProgressStyle};
use proofmill_ledger::Route;
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::{Id, State, Task};
use proofmill_store::Key;

use crate::logging::{self, say};

const BAR: &str = "{prefix} {bar:30} {pos:>4}/{len:<4} {msg}";
const CLOCK: &str = "{elapsed_precise}";

pub(crate) struct Progress {
    stages: Vec<StageProgress>,
    /// Whether each unfinished task is running.
    tasks: HashMap<Id, bool>,
    /// Whether to print a line for each finished task when there is no terminal to draw on.
    narrate: bool,
    clock: ProgressBar,
}

struct StageProgress {
    name: String,
    bar: ProgressBar,
    running: usize,
    /// The part of the bar's length that is still in the input.
    expected: u64,
}

impl Progress {
    pub(crate) fn new(pipeline: &Pipeline, narrate: bool) -> Self {
        let width = pipeline.stages.iter().map(|stage| stage.name.len()).max().unwrap_or(0);
        let style = |text| ProgressStyle::with_template(text).expect("the template is a constant");
        let stages = pipeline.stages.iter().map(|stage| {
            let prefix = format!("{:width$}", stage.name);
            let bar = ProgressBar::hidden().with_style(style(BAR)).with_prefix(prefix);
            StageProgress { name: stage.name.clone(), bar, running: 0, expected: 0 }
        });
        let stages = stages.collect();
        let clock = ProgressBar::hidden().with_style(style(CLOCK));
        Self { stages, tasks: HashMap::new(), narrate, clock }
    }

    /// The tasks that this run has finished, by stage.
    #[cfg(feature = "demo")]
    pub(crate) fn finished(&self) -> impl Iterator<Item = (&str, u64)> {
        self.stages.iter().map(|stage| (stage.name.as_str(), stage.bar.position()))
    }

    #[cfg(feature = "demo")]
    pub(crate) fn elapsed(&self) -> std::time::Duration {
        self.clock.elapsed()
    }

    /// The bars here only count. The thread that writes the logs draws them.
    pub(super) fn show(&self) {
        let bars = self.stages.iter().map(|stage| &stage.bar).chain([&self.clock]);
        logging::show_bars(bars.cloned().collect());
    }

    pub(super) fn is_proving(&self) -> bool {
        self.stages.iter().any(|stage| stage.running > 0)
    }

    /// Counts the `tasks` that have yet to be fed to `readers`.
    pub(super) fn expect(&mut self, readers: &[Route], tasks: u64) {
        for stage in &mut self.stages {
            if readers.iter().any(|reader| reader.name == stage.name) {
                let before = std::mem::replace(&mut stage.expected, tasks);
                stage.bar.set_length(stage.bar.length().unwrap_or(0) + tasks - before);
            }
        }
    }

    /// Takes in a task's new state, or its removal.
    pub(super) fn update(&mut self, key: &Key, task: Option<&Task>) {
        let Some(stage) = self.stages.iter_mut().find(|stage| stage.name == key.reader) else {
            return;
        };
        let running = task.is_some_and(|task| !task.holders().is_empty());
        let was_running = match task {
            Some(_) => self.tasks.insert(key.id, running),
            None => self.tasks.remove(&key.id),
        };
        stage.running =
            stage.running + usize::from(running) - usize::from(was_running == Some(true));
        stage.bar.set_length(stage.bar.length().unwrap_or(0) + u64::from(was_running.is_none()));
        if let Some(Task { state: State::Finished { .. }, message, .. }) = task {
            stage.bar.inc(1);
            if self.narrate && !logging::has_terminal() {
                let (seconds, blocks) =
                    (self.clock.elapsed().as_secs_f64(), message.lineage.blocks);
                say(format_args!("{seconds:5.1} s  {blocks}: {} done", stage.name));
            }
        }
        let note = (stage.running > 0).then(|| format!("{} running", stage.running));
        stage.bar.set_message(note.unwrap_or_default());
    }
}
