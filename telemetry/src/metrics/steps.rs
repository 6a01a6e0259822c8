//! The counters and histograms of what this process has done.

use prometheus::{HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Result};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::{Failure, Step, StepOutcome};

use super::classes::ClassLabels;
use super::set::MetricSet;

/// In seconds: from a pickup on an idle fleet to a proof of hours.
const BUCKETS: [f64; 19] = [
    0.002, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 5.0, 10.0, 20.0, 40.0, 80.0, 160.0, 300.0,
    600.0, 1200.0, 3600.0, 14400.0,
];
const OUTCOMES: [&str; 8] =
    ["proved", "stopped", "crash", "timeout", "out_of_memory", "error", "gpu_fault", "host_lost"];

/// Why a collector did not use an input.
#[derive(Clone, Copy)]
pub enum LeftOut {
    /// It came after its group had closed.
    Late,
    /// It is dead, for an operator to see.
    SetAside,
}

pub(super) struct Steps {
    attempts: IntCounterVec,
    redeliveries: IntCounterVec,
    left_out: IntCounterVec,
    wait: HistogramVec,
    run: HistogramVec,
    collection: HistogramVec,
}

impl Steps {
    pub(super) fn new(metrics: &MetricSet, pipeline: &Pipeline) -> Result<Self> {
        let counter = |name, help, labels: &[&str]| {
            metrics.add(IntCounterVec::new(Opts::new(name, help), labels)?)
        };
        let histogram = |name, help, labels: &[&str]| {
            let options = HistogramOpts::new(name, help).buckets(BUCKETS.to_vec());
            metrics.add(HistogramVec::new(options, labels)?)
        };
        let (by_stage, lane) = (&["stage"], &["stage", "class"]);
        let steps = Self {
            attempts: counter("attempts_total", "Attempts that ended.", &["stage", "outcome"])?,
            redeliveries: counter("redeliveries_total", "Attempts after a failed one.", by_stage)?,
            left_out: counter("inputs_left_out_total", "Unused inputs.", &["collector", "reason"])?,
            wait: histogram("wait_seconds", "From being ready to being picked up.", lane)?,
            run: histogram("run_seconds", "The prover's time for a proof.", lane)?,
            collection: histogram(
                "collection_seconds",
                "From an output's first member to its release.",
                &["collector"],
            )?,
        };
        // Prometheus sees no increase in a series that begins at 1.
        for stage in &pipeline.stages {
            let (stage, class) = (stage.name.as_str(), stage.hardware.as_str());
            for outcome in OUTCOMES {
                steps.attempts.with_label_values(&[stage, outcome]);
            }
            steps.redeliveries.with_label_values(&[stage]);
            steps.wait.with_label_values(&[stage, class]);
            steps.run.with_label_values(&[stage, class]);
        }
        for collector in &pipeline.collectors {
            steps.collection.with_label_values(&[&collector.name]);
            steps.left_out(&collector.name, LeftOut::Late);
            steps.left_out(&collector.name, LeftOut::SetAside);
        }
        Ok(steps)
    }

    pub(super) fn record(&self, step: &Step, classes: &ClassLabels) {
        let at = step.at.as_str();
        let outcome = match &step.outcome {
            StepOutcome::Gathered(_) => {
                let time = step.ended.since(step.queued).as_secs_f64();
                return self.collection.with_label_values(&[at]).observe(time);
            }
            StepOutcome::Proved => "proved",
            StepOutcome::Stopped => "stopped",
            StepOutcome::Failed(failure) => cause(failure),
        };
        self.attempts.with_label_values(&[at, outcome]).inc();
        self.redeliveries.with_label_values(&[at]).inc_by(step.redelivered.into());
        let lane = [at, classes.of(at, &step.class)];
        // When the attempt was picked up is lost with its host.
        if step.outcome != StepOutcome::Failed(Failure::HostLost) {
            let time = step.started.since(step.queued).as_secs_f64();
            self.wait.with_label_values(&lane).observe(time);
        }
        if let (StepOutcome::Proved, Some(time)) = (&step.outcome, step.proving) {
            self.run.with_label_values(&lane).observe(time.as_secs_f64());
        }
    }

    pub(super) fn left_out(&self, collector: &str, why: LeftOut) -> IntCounter {
        let reason = match why {
            LeftOut::Late => "late",
            LeftOut::SetAside => "set_aside",
        };
        self.left_out.with_label_values(&[collector, reason])
    }
}

fn cause(failure: &Failure) -> &'static str {
    use Failure::*;
    match failure {
        Exit(_) | Signal(_) | Xid(_) => "crash",
        Timeout(_) => "timeout",
        OutOfMemory => "out_of_memory",
        Start(_) | Reported(_) | BadOutput(_) | BadInput(_) => "error",
        GpuFault(_) => "gpu_fault",
        HostLost => "host_lost",
    }
}
