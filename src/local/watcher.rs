//! Keeping a run fed, and noticing that it has ended or can go no further.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use proofmill_collector::Strategies;
use proofmill_ledger::membership::Member;
use proofmill_ledger::{Backpressure, Ledger};
use proofmill_pipeline::task::Task;
use proofmill_store::{Event, Filter, Key, Kind, Record, Result, Watch};
use tokio::time::timeout;

use super::Progress;
use super::feeder::Feeder;
use crate::diagnosis::{Finding, WaitReason, diagnose};

/// A diagnosis reads every record, so it waits for a lull. Only its cost depends on this.
const LULL: Duration = Duration::from_millis(50);
/// Longer than a GPU takes to return after a fault that passes.
const GPU_RECOVERY_WAIT: Duration = Duration::from_secs(90);
/// So many tasks go in before any starts, and so many more when a full queue lacks something.
const FEED_STEP: u64 = 1024;

pub(super) struct RunWatcher<'a> {
    ledger: Ledger,
    /// All that can change a diagnosis. The embedded store tells every watch of a write before it
    /// answers that write or a later read.
    events: Watch,
    pressure: Backpressure,
    pub feeder: Feeder,
    progress: &'a mut Progress,
}

impl<'a> RunWatcher<'a> {
    /// Learns what an earlier run left, and stores the oldest tasks.
    pub(super) async fn start(
        ledger: Ledger,
        feeder: Feeder,
        progress: &'a mut Progress,
    ) -> Result<Self> {
        let kinds = [Kind::Task, Kind::Input, Kind::Barrier, Backpressure::KIND, Member::KIND];
        let events = ledger.records.watch(kinds.map(Filter::all).to_vec());
        let mut watcher = Self { ledger, events, pressure: Default::default(), feeder, progress };
        while let Some(event) = watcher.events.try_next().await?
            && !matches!(event, Event::CaughtUp)
        {
            watcher.observe(event)?;
        }
        watcher.fill(FEED_STEP).await?;
        Ok(watcher)
    }

    /// Waits until nothing more will happen, and gives what is left unfinished.
    pub(super) async fn until_quiet(&mut self, strategies: &Strategies) -> Result<Vec<Finding>> {
        self.progress.show();
        loop {
            self.fill(self.ledger.pipeline().delivery.max_depth.max(FEED_STEP)).await?;
            if self.sees_change(LULL).await? {
                continue;
            }
            if !self.progress.is_proving() {
                if self.feeder.could_unblock(&self.pressure) {
                    self.fill(self.feeder.depth() + FEED_STEP).await?;
                    continue;
                }
                let diagnosis = diagnose(&self.ledger, strategies).await?;
                // With no event here, the diagnosis saw a ledger that stood still.
                if self.catch_up()? {
                    continue;
                }
                if !diagnosis.has_work {
                    let unhealthy =
                        diagnosis.findings.iter().any(|each| each.state == WaitReason::Unhealthy);
                    if unhealthy && self.sees_change(GPU_RECOVERY_WAIT).await? {
                        continue;
                    }
                    return Ok(diagnosis.findings);
                }
            }
            self.sees_change(Duration::MAX).await?;
        }
    }

    /// Feeds the entry queue until each reader has `depth` tasks, or the input ends.
    async fn fill(&mut self, depth: u64) -> Result<()> {
        while self.feeder.has_room(depth) {
            self.feeder.feed().await?;
            self.catch_up()?;
            let loader = self.feeder.loader();
            self.progress.expect(loader.readers(), loader.remaining().len() as u64);
        }
        Ok(())
    }

    async fn sees_change(&mut self, within: Duration) -> Result<bool> {
        let Ok(Some(event)) = timeout(within, self.events.next()).await else { return Ok(false) };
        self.observe(event?).map(|()| true)
    }

    /// Takes in the events that have come, and says whether there were any.
    fn catch_up(&mut self) -> Result<bool> {
        let mut any = false;
        while let Some(Some(event)) = tokio::task::unconstrained(self.events.next()).now_or_never()
        {
            self.observe(event?)?;
            any = true;
        }
        Ok(any)
    }

    fn observe(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Put(entry) => match entry.key.kind {
                Kind::Task | Kind::Input => self.update(&entry.key, Some(&entry.decode()?)),
                Backpressure::KIND => self.pressure = entry.decode()?,
                _ => {}
            },
            Event::Removed(key, _) => self.update(&key, None),
            Event::Reset | Event::CaughtUp => {}
        }
        Ok(())
    }

    fn update(&mut self, key: &Key, task: Option<&Task>) {
        self.feeder.observe(key, task);
        if key.kind == Kind::Task {
            self.progress.update(key, task);
        }
    }
}
