//! Prometheus metrics. A scrape reads memory alone, never the store or the driver.

mod classes;
mod gpus;
mod queues;
mod set;
mod steps;
mod workers;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Instant;

use futures_util::TryStreamExt;
use prometheus::{IntCounter, Result, TextEncoder};
use proofmill_hwprofiles::{Monitor, Readings};
use proofmill_ledger::{Ledger, Tasks};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Step;
use proofmill_scheduler::QuarantinedWorker;
use proofmill_store::Record;

use self::classes::ClassLabels;
use self::queues::QueueMetrics;
use self::set::MetricSet;
pub use self::steps::LeftOut;
use self::steps::Steps;
use self::workers::WorkerMetrics;
use crate::lock::lock;

static METRICS: OnceLock<Metrics> = OnceLock::new();
/// Lines may be dropped before metrics are turned on.
static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

pub(crate) struct Metrics {
    pipeline: String,
    classes: ClassLabels,
    counters: MetricSet,
    steps: Steps,
    fleet: Mutex<Weak<Mutex<(QueueMetrics, WorkerMetrics)>>>,
    rollbacks: IntCounter,
    gpus: Mutex<Option<Readings>>,
}

pub(crate) fn turn_on(pipeline: &Pipeline) -> Result<&'static Metrics> {
    let counters = MetricSet::new(&pipeline.name)?;
    let metrics = Metrics {
        pipeline: pipeline.name.clone(),
        classes: ClassLabels::new(pipeline),
        steps: Steps::new(&counters, pipeline)?,
        rollbacks: counters
            .counter("store_rollbacks_total", "Times that the store went back in time.")?,
        counters,
        fleet: Mutex::default(),
        gpus: Mutex::default(),
    };
    Ok(METRICS.get_or_init(|| metrics))
}

pub(crate) fn are_on() -> bool {
    METRICS.get().is_some()
}

pub(crate) fn record(step: &Step) {
    if let Some(metrics) = METRICS.get() {
        metrics.steps.record(step, &metrics.classes);
    }
}

/// Counts an input that a collector did not use.
pub fn count_left_out(collector: &str, why: LeftOut) {
    if let Some(metrics) = METRICS.get() {
        metrics.steps.left_out(collector, why).inc();
    }
}

/// Counts a fresh start on a store that went back in time.
pub fn count_rollback() {
    if let Some(metrics) = METRICS.get() {
        metrics.rollbacks.inc();
    }
}

/// Counts log lines that were dropped because standard error did not take them.
pub fn count_dropped_log_lines(lines: u64) {
    DROPPED_LOG_LINES.fetch_add(lines, Ordering::Relaxed);
}

/// Reports this host's GPUs, as `monitor` last saw them.
pub fn watch_gpus(monitor: &Monitor) {
    if let Some(metrics) = METRICS.get() {
        *lock(&metrics.gpus) = Some(monitor.readings());
    }
}

impl Metrics {
    pub(crate) fn render(&self, quarantined_items: u64) -> Result<String> {
        // Gauges are made afresh, so that what is no longer known is absent and not stale.
        let gauges = MetricSet::new(&self.pipeline)?;
        let build = gauges.gauge("build_info", "The version of proofmill.", &["version"])?;
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1.0);
        let help = "Log lines that standard error did not take.";
        let dropped = DROPPED_LOG_LINES.load(Ordering::Relaxed);
        gauges.counter("log_lines_dropped_total", help)?.inc_by(dropped);
        let help = "Bad records and stray results that were met.";
        gauges.counter("quarantined_total", help)?.inc_by(quarantined_items);
        let fleet = lock(&self.fleet).upgrade();
        if let Some(fleet) = fleet {
            let (queues, workers) = &*lock(&fleet);
            queues.report(&gauges)?;
            workers.report(&gauges)?;
        }
        if let Some(readings) = &*lock(&self.gpus) {
            gpus::report(&readings.latest(), &gauges)?;
        }
        TextEncoder::new().encode_to_string(&[gauges.0.gather(), self.counters.0.gather()].concat())
    }
}

/// Has scrapes report the fleet's tasks and workers, for as long as this runs.
pub(crate) async fn count(ledger: Ledger) {
    let Some(metrics) = METRICS.get() else { return };
    let fleet =
        Arc::new(Mutex::new((QueueMetrics::new(ledger.pipeline()), WorkerMetrics::default())));
    *lock(&metrics.fleet) = Arc::downgrade(&fleet);
    ledger.records.quarantine().register::<QuarantinedWorker>();
    let events =
        ledger.records.watch([Tasks::unfinished(), vec![QuarantinedWorker::filter()]].concat());
    let counting = events.try_for_each(|event| {
        let (queues, workers) = &mut *lock(&fleet);
        let now = Instant::now();
        std::future::ready(
            queues.observe(&event, &metrics.classes, now).and(workers.observe(&event)),
        )
    });
    if let Err(cause) = counting.await {
        tracing::error!("the metrics no longer count the fleet's tasks: {cause}");
    }
}
