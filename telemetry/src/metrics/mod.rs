//! Prometheus metrics. A scrape reads memory alone, never the store or the driver.

mod census;
mod classes;
mod gpus;
mod logs;
mod steps;

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock, Weak};

use prometheus::core::Collector;
use prometheus::{GaugeVec, IntCounter, Opts, Registry, Result, TextEncoder};
use proofmill_hwprofiles::{Monitor, Readings};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Step;

use self::census::Census;
pub(crate) use self::census::count;
use self::classes::ClassLabels;
pub use self::logs::count_dropped_log_lines;
pub use self::steps::LeftOut;
use self::steps::Steps;
use crate::lock;

static METRICS: OnceLock<Metrics> = OnceLock::new();

pub(crate) struct Metrics {
    pipeline: String,
    classes: ClassLabels,
    counters: Family,
    steps: Steps,
    census: Mutex<Weak<Mutex<Census>>>,
    rollbacks: IntCounter,
    gpus: Mutex<Option<Readings>>,
}

/// Metrics that share the prefix and the `pipeline` label.
struct Family(Registry);

pub(crate) fn turn_on(pipeline: &Pipeline) -> Result<&'static Metrics> {
    let counters = Family::new(&pipeline.name)?;
    let metrics = Metrics {
        pipeline: pipeline.name.clone(),
        classes: ClassLabels::new(pipeline),
        steps: Steps::new(&counters, pipeline)?,
        rollbacks: counters.add(IntCounter::new(
            "store_rollbacks_total",
            "Times that the store went back in time.",
        )?)?,
        counters,
        census: Mutex::default(),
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

/// Reports this host's GPUs, as `monitor` last saw them.
pub fn watch_gpus(monitor: &Monitor) {
    if let Some(metrics) = METRICS.get() {
        *lock(&metrics.gpus) = Some(monitor.readings());
    }
}

impl Metrics {
    pub(crate) fn render(&self) -> Result<String> {
        // Gauges are made afresh, so that what is no longer known is absent and not stale.
        let gauges = Family::new(&self.pipeline)?;
        let build = gauges.gauge("build_info", "The version of proofmill.", &["version"])?;
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1.0);
        logs::report(&gauges)?;
        let quarantined =
            IntCounter::new("quarantined_total", "Bad records and stray results that were met.")?;
        gauges.add(quarantined)?.inc_by(crate::reporter::quarantined());
        let census = lock(&self.census).upgrade();
        if let Some(census) = census {
            lock(&census).report(&gauges)?;
        }
        if let Some(readings) = &*lock(&self.gpus) {
            gpus::report(&readings.latest(), &gauges)?;
        }
        TextEncoder::new().encode_to_string(&[gauges.0.gather(), self.counters.0.gather()].concat())
    }
}

impl Family {
    fn new(pipeline: &str) -> Result<Self> {
        let labels = HashMap::from([("pipeline".to_owned(), pipeline.to_owned())]);
        Registry::new_custom(Some("proofmill".to_owned()), Some(labels)).map(Self)
    }

    fn add<M: Collector + Clone + 'static>(&self, metric: M) -> Result<M> {
        self.0.register(Box::new(metric.clone())).map(|()| metric)
    }

    fn gauge(&self, name: &str, help: &str, labels: &[&str]) -> Result<GaugeVec> {
        self.add(GaugeVec::new(Opts::new(name, help), labels)?)
    }
}
