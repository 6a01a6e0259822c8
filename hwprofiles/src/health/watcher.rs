//! The thread that watches one card. Cards share no thread, so a broken one delays no other.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::evaluator::{Evaluator, Probe};
use super::{Event, Health, Readings};
use crate::nvml::{self, CallThread, Sensors, XidLog};

/// The time between probes while a request waits for a GPU's memory to be freed.
const DRAIN_POLL: Duration = Duration::from_millis(50);

/// A request for a GPU's health, from a probe that begins after it was asked.
pub(super) struct CheckRequest {
    pub uuid: String,
    pub asked: Instant,
    pub answer: oneshot::Sender<Health>,
}

pub(super) struct CardWatcher {
    readings: Readings,
    thread: CallThread<Probe>,
    evaluator: Evaluator,
    events: UnboundedSender<Event>,
    inbox: Receiver<CheckRequest>,
    open: Vec<CheckRequest>,
}

impl CardWatcher {
    /// Starts watching the evaluator's card, until the returned sender is dropped.
    /// The receiver completes once the first probe's events are queued.
    pub(super) fn spawn(
        evaluator: Evaluator,
        events: UnboundedSender<Event>,
        readings: Readings,
    ) -> io::Result<(Sender<CheckRequest>, oneshot::Receiver<()>)> {
        let (index, deadline) = (evaluator.card.driver_index, evaluator.policy.call_deadline);
        let (mut log, asked) = (XidLog::new(index), readings.clone());
        let thread = CallThread::spawn(format!("nvml-{index}"), deadline, move || {
            let began = Instant::now();
            let card = nvml::inspect(index, |_| {});
            let sensors = (card.is_ok() && asked.are_sensors_wanted()).then(|| nvml::sense(index));
            let sensors = sensors.unwrap_or_default();
            Probe { began, xids: log.take(card.is_ok()), card, sensors }
        })?;
        let (requests, inbox) = mpsc::channel();
        let (started, first_probe) = oneshot::channel();
        let mut watcher = Self { readings, thread, evaluator, events, inbox, open: Vec::new() };
        thread::Builder::new().name(format!("gpu-health-{index}")).spawn(move || {
            watcher.probe();
            _ = started.send(());
            while watcher.wait() {
                watcher.probe();
            }
        })?;
        Ok((requests, first_probe))
    }

    /// Waits for the next probe to be due or asked for. False once the monitor is gone.
    fn wait(&mut self) -> bool {
        let interval = self.evaluator.policy.probe_interval;
        match self.inbox.recv_timeout(if self.open.is_empty() { interval } else { DRAIN_POLL }) {
            Ok(request) => self.open.push(request),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return false,
        }
        self.open.extend(self.inbox.try_iter());
        true
    }

    /// Nobody need be listening to events or answers, so failing to send one is no error.
    fn probe(&mut self) {
        let began = Instant::now();
        let probe = self.thread.ask().unwrap_or_else(|reason| {
            let (xids, sensors) = (Vec::new(), Sensors::default());
            Probe { began, card: Err(reason), xids, sensors }
        });
        for event in self.evaluator.evaluate(probe, Instant::now()) {
            _ = self.events.send(event);
        }
        self.readings.set(self.evaluator.card.driver_index, self.evaluator.readings());

        let grace = self.evaluator.policy.release_grace;
        let can_answer = |request: &mut CheckRequest| {
            !self.evaluator.is_draining(&request.uuid)
                || matches!(self.evaluator.health(&request.uuid), Health::SetAside(_))
                || began.saturating_duration_since(request.asked) > grace
        };
        for request in self.open.extract_if(.., can_answer) {
            _ = request.answer.send(self.evaluator.health(&request.uuid));
        }
    }
}
