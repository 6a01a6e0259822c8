//! When to report to the scheduler, and what it has yet to hear.

use std::time::Duration;

use proofmill_pipeline::task::{Holder, Id};
use proofmill_scheduler::HostModel;
use proofmill_scheduler::protocol::{JobReport, OrderId, REPORT_INTERVAL, Report};
use tokio::time::Instant;

/// For so long, a task on which this host had a fault goes to others.
const FAULT_MEMORY: Duration = Duration::from_secs(60);

pub(super) struct Reporting {
    me: Holder,
    serial: u64,
    pub heard: Option<OrderId>,
    spec_version: u64,
    pub owes_spec: bool,
    /// The jobs that have ended since the last report.
    pub ended: Vec<JobReport>,
    pub faulted: Vec<(Instant, Id)>,
    pub due: Instant,
}

impl Reporting {
    pub(super) fn new(me: Holder, now: Instant) -> Self {
        Self {
            me,
            serial: 0,
            heard: None,
            spec_version: 0,
            owes_spec: true,
            ended: Vec::new(),
            faulted: Vec::new(),
            due: now,
        }
    }

    pub(super) fn by(&mut self, moment: Instant) {
        self.due = self.due.min(moment);
    }

    pub(super) fn spec_changed(&mut self, now: Instant) {
        (self.spec_version, self.owes_spec) = (self.spec_version + 1, true);
        self.by(now);
    }

    /// The next report, with none of the jobs that go on.
    pub(super) fn begin(&mut self, model: &HostModel, now: Instant) -> Report {
        (self.serial, self.due) = (self.serial + 1, now + REPORT_INTERVAL);
        self.faulted.retain(|&(at, _)| now < at + FAULT_MEMORY);
        Report {
            from: self.me.clone(),
            serial: self.serial,
            heard: self.heard,
            spec_version: self.spec_version,
            spec: std::mem::take(&mut self.owes_spec).then(|| model.spec()),
            slots: model.slots.allocations(),
            jobs: std::mem::take(&mut self.ended),
            next: Vec::new(),
            failing: Vec::new(),
            faulted: self.faulted.iter().map(|&(_, task)| task).collect(),
        }
    }
}
