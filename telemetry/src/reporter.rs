//! What an agent's or a collector's loop tells the endpoints.

use std::sync::Mutex;
use std::time::Duration;

use proofmill_ledger::Ledger;
use proofmill_pipeline::task::Id;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::liveness::{LivenessProbes, check_liveness};
use crate::lock::lock;
use crate::metrics;

const LOOP_DEADLINE: Duration = Duration::from_secs(5);
const STORE_DEADLINE: Duration = Duration::from_secs(2);

static SERVICE: Mutex<Option<Service>> = Mutex::new(None);

#[derive(Clone)]
struct Service {
    ledger: Ledger,
    draining: bool,
}

/// Stands for a running service before the watchdog and the endpoints, until it is dropped.
pub struct Reporter {
    /// `None` if nothing is served.
    ledger: Option<Ledger>,
    queues: Option<AbortOnDropHandle<()>>,
    probes: LivenessProbes,
}

impl Reporter {
    /// Says that the service has joined the fleet.
    pub fn start(ledger: &Ledger) -> Self {
        let ledger = metrics::are_on().then(|| ledger.clone());
        if let Some(ledger) = ledger.clone() {
            *lock(&SERVICE) = Some(Service { ledger, draining: false });
        }
        Self { ledger, queues: None, probes: LivenessProbes::open() }
    }

    /// Answers one call of [`check_liveness`]. It belongs in the service's own loop, and is safe to cancel.
    pub async fn answer(&mut self) {
        self.probes.answer().await;
    }

    /// Whether this process counts the whole fleet's tasks, which takes a watch on all of them.
    pub fn count_tasks(&mut self, counts: bool) {
        let ledger = self.ledger.as_ref().filter(|_| counts);
        self.queues = ledger.map(|ledger| {
            let start = || AbortOnDropHandle::new(tokio::spawn(metrics::count(ledger.clone())));
            self.queues.take().unwrap_or_else(start)
        });
    }

    /// A service that drains is live, but not ready.
    pub fn set_draining(&self, draining: bool) {
        lock(&SERVICE).iter_mut().for_each(|service| service.draining = draining);
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        *lock(&SERVICE) = None;
    }
}

/// How many bad items the service has met.
pub(crate) fn quarantined() -> u64 {
    lock(&SERVICE).as_ref().map_or(0, |service| service.ledger.records.quarantine().count())
}

/// A restart would not help a process that waits for the store, so that one is live.
pub(crate) async fn liveness() -> Result<(), &'static str> {
    timeout(LOOP_DEADLINE, check_liveness()).await.map_err(|_| "its loop is stuck")
}

pub(crate) async fn readiness() -> Result<(), &'static str> {
    let Service { ledger, draining } = lock(&SERVICE).clone().ok_or("it is not in the fleet")?;
    if draining {
        return Err("it is draining");
    }
    liveness().await?;
    // Any read will do.
    match timeout(STORE_DEADLINE, ledger.records.is_done(Id::named("readiness"))).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(_)) | Err(_) => Err("the store does not answer"),
    }
}
