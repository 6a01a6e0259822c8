//! Counting every unfinished task from a watch, whether or not any host could run it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::{Blocks, Id, State, Task};
use proofmill_store::{Event, Kind, Result, WatchCache};

use super::classes::ClassLabels;
use super::set::MetricSet;

/// What a task is taken to need until one of its stage and class has been seen to end.
const ASSUMED_DURATION: Duration = Duration::from_secs(60);
/// The weight of the latest task in the mean duration.
const LATEST_WEIGHT: f64 = 0.2;

#[derive(Default)]
pub(super) struct QueueMetrics {
    series: BTreeMap<Series, usize>,
    /// For each series, its records in each [`Phase`].
    counts: Vec<[u64; 3]>,
    /// For each series, the mean seconds from a claim to a result.
    durations: BTreeMap<usize, f64>,
    /// When each running task was seen to be claimed.
    claimed: BTreeMap<Id, Instant>,
    /// For each class of the pipeline, the GPUs that a task takes.
    gpus: BTreeMap<String, u32>,
    tasks: WatchCache<Counted>,
    by_first_block: BTreeSet<(u64, Id)>,
    by_last_block: BTreeSet<(u64, Id)>,
}

/// A stage and a class label, or a collector and none.
type Series = (String, Option<String>);

struct Counted {
    series: usize,
    phase: Phase,
    /// Its blocks, if it holds up the chain.
    blocks: Option<Blocks>,
}

#[derive(Clone, Copy)]
enum Phase {
    Waiting,
    Running,
    Dead,
}

impl QueueMetrics {
    /// An autoscaler needs a 0 for an empty queue.
    pub(super) fn new(pipeline: &Pipeline) -> Self {
        let stages =
            pipeline.stages.iter().map(|stage| (stage.name.clone(), Some(stage.hardware.clone())));
        let collectors = pipeline.collectors.iter().map(|collector| (collector.name.clone(), None));
        let gpus =
            pipeline.classes.iter().map(|(name, class)| (name.clone(), class.gpus)).collect();
        Self { series: stages.chain(collectors).zip(0..).collect(), gpus, ..Self::default() }
    }

    pub(super) fn observe(
        &mut self,
        event: &Event,
        classes: &ClassLabels,
        now: Instant,
    ) -> Result<()> {
        if event.key().is_some_and(|key| !matches!(key.kind, Kind::Task | Kind::Input)) {
            return Ok(());
        }
        let is_live = self.tasks.is_caught_up();
        let changes = self.tasks.apply(event, |entry| {
            let (key, task) = (&entry.key, entry.decode::<Task>()?);
            let phase = match task.state {
                State::Ready { .. } => Phase::Waiting,
                State::Running(_) | State::Finished { .. } => Phase::Running,
                State::Dead(_) => Phase::Dead,
                State::Kept(_) => return Ok(None),
            };
            let class =
                (key.kind == Kind::Task).then(|| classes.of(&key.reader, &key.lane).to_owned());
            let next = self.series.len();
            let series = *self.series.entry((key.reader.clone(), class)).or_insert(next);
            // A collector's dead input may be a mere repeat. If it is missed, what waits for it counts.
            let blocks =
                (key.kind == Kind::Task || task.is_open()).then_some(task.message.lineage.blocks);
            Ok(Some(Counted { series, phase, blocks }))
        })?;
        self.counts.resize(self.series.len(), [0; 3]);
        for (id, before) in changes {
            self.time(id, before.as_ref(), is_live.then_some(now));
            if let Some(Counted { series, phase, blocks }) = before {
                self.counts[series][phase as usize] -= 1;
                if let Some(Blocks { first, last }) = blocks {
                    self.by_first_block.remove(&(first, id));
                    self.by_last_block.remove(&(last, id));
                }
            }
            if let Some(&Counted { series, phase, blocks }) = self.tasks.items().get(&id) {
                self.counts[series][phase as usize] += 1;
                if let Some(Blocks { first, last }) = blocks {
                    self.by_first_block.insert((first, id));
                    self.by_last_block.insert((last, id));
                }
            }
        }
        Ok(())
    }

    /// `now` is absent in a replay, which does not show when things happened.
    fn time(&mut self, id: Id, before: Option<&Counted>, now: Option<Instant>) {
        match (before.map(|it| it.phase), self.tasks.items().get(&id).map(|it| it.phase)) {
            (Some(Phase::Running), Some(Phase::Running)) => {}
            (_, Some(Phase::Running)) => self.claimed.extend(now.map(|now| (id, now))),
            (_, after) => {
                let ended = self.claimed.remove(&id).zip(now).filter(|_| after.is_none());
                if let Some(((claimed, now), before)) = ended.zip(before) {
                    let took = (now - claimed).as_secs_f64();
                    let mean = self.durations.entry(before.series).or_insert(took);
                    *mean += (took - *mean) * LATEST_WEIGHT;
                }
            }
        }
    }

    /// Reports nothing in mid-replay, when the counts are too low.
    pub(super) fn report(&self, metrics: &MetricSet) -> prometheus::Result<()> {
        if !self.tasks.is_caught_up() {
            return Ok(());
        }
        let lane = &["stage", "class"];
        let waiting = metrics.gauge("tasks_waiting", "Tasks that wait for a slot.", lane)?;
        let running = metrics.gauge("tasks_running", "Tasks that an agent holds.", lane)?;
        let dead = metrics.gauge("tasks_dead", "Tasks and inputs that are dead.", &["stage"])?;
        let demand = metrics.gauge("class_waiting", "Tasks that wait for a class.", &["class"])?;
        let help = "The GPU time that the tasks which wait for a class will take.";
        let work = metrics.gauge("class_waiting_gpu_seconds", help, &["class"])?;
        let inputs = metrics.gauge("inputs_waiting", "Inputs not yet used.", &["collector"])?;
        for ((reader, class), &index) in &self.series {
            let count = |phase: Phase| self.counts[index][phase as usize] as f64;
            dead.with_label_values(&[reader]).add(count(Phase::Dead));
            match class {
                Some(class) => {
                    waiting.with_label_values(&[reader, class]).set(count(Phase::Waiting));
                    running.with_label_values(&[reader, class]).set(count(Phase::Running));
                    demand.with_label_values(&[class]).add(count(Phase::Waiting));
                    // A class that only hosts define is taken to have one GPU.
                    let gpus = f64::from(self.gpus.get(class).copied().unwrap_or(1));
                    let each = self
                        .durations
                        .get(&index)
                        .copied()
                        .unwrap_or(ASSUMED_DURATION.as_secs_f64());
                    work.with_label_values(&[class]).add(count(Phase::Waiting) * gpus * each);
                }
                None => inputs.with_label_values(&[reader]).set(count(Phase::Waiting)),
            }
        }

        let single = |name, help, value| {
            metrics.gauge(name, help, &[]).map(|it| it.with_label_values::<&str>(&[]).set(value))
        };
        let mut lag = 0.0;
        let ends = self.by_first_block.first().zip(self.by_last_block.last());
        if let Some((&(oldest, _), &(newest, _))) = ends {
            single("chain_oldest_block", "The oldest unfinished block.", oldest as f64)?;
            lag = newest.saturating_sub(oldest) as f64 + 1.0;
        }
        single("chain_lag_blocks", "Blocks from the oldest unfinished one to the newest.", lag)
    }
}
