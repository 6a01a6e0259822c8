//! Metrics that share the prefix and the `pipeline` label.

use std::collections::HashMap;

use prometheus::core::Collector;
use prometheus::{GaugeVec, IntCounter, Opts, Registry, Result};

pub(super) struct MetricSet(pub Registry);

impl MetricSet {
    pub(super) fn new(pipeline: &str) -> Result<Self> {
        let labels = HashMap::from([("pipeline".to_owned(), pipeline.to_owned())]);
        Registry::new_custom(Some("proofmill".to_owned()), Some(labels)).map(Self)
    }

    pub(super) fn add<M: Collector + Clone + 'static>(&self, metric: M) -> Result<M> {
        self.0.register(Box::new(metric.clone())).map(|()| metric)
    }

    pub(super) fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.add(IntCounter::new(name, help)?)
    }

    pub(super) fn gauge(&self, name: &str, help: &str, labels: &[&str]) -> Result<GaugeVec> {
        self.add(GaugeVec::new(Opts::new(name, help), labels)?)
    }
}
