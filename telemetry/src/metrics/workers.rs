//! The workers that the scheduler has quarantined.

use proofmill_scheduler::QuarantinedWorker;
use proofmill_store::{Event, Record, Result, WatchCache};

use super::set::MetricSet;

#[derive(Default)]
pub(super) struct WorkerMetrics(WatchCache<QuarantinedWorker>);

impl WorkerMetrics {
    pub(super) fn observe(&mut self, event: &Event) -> Result<()> {
        if event.key().is_none_or(|key| key.kind == QuarantinedWorker::KIND) {
            self.0.apply(event, |entry| entry.decode().map(Some))?;
        }
        Ok(())
    }

    pub(super) fn report(&self, metrics: &MetricSet) -> prometheus::Result<()> {
        let help = "1 for a worker that fails what others then prove.";
        let gauge = metrics.gauge("worker_quarantined", help, &["host", "stage", "gpu"])?;
        for QuarantinedWorker { holder, worker, .. } in self.0.items().values() {
            let gpu = worker.gpu.as_deref().unwrap_or_default();
            gauge.with_label_values(&[&*holder.host, &worker.stage, gpu]).set(1.0);
        }
        Ok(())
    }
}
