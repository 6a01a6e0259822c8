//! A monitor that a test can drive without being async.

use std::time::Duration;

use proofmill_hwprofiles::{Event, Health, HealthPolicy, Monitor, discover};
use tokio::{runtime::Runtime, sync::mpsc::UnboundedReceiver};

use crate::nvml::Device;

/// Longer than any test lasts.
pub(crate) const NEVER: Duration = Duration::from_secs(3600);

/// Probes often and recovers soon, with deadlines that a loaded machine still meets.
pub(crate) fn quick() -> HealthPolicy {
    HealthPolicy {
        probe_interval: Duration::from_millis(20),
        call_deadline: Duration::from_secs(3),
        recovery_time: Duration::from_millis(100),
        xid_recovery_time: Duration::from_millis(200),
        max_recovery_time: Duration::from_millis(400),
        release_grace: Duration::from_millis(200),
        ..HealthPolicy::default()
    }
}

/// Probes only when asked, and never recovers.
pub(crate) fn on_demand() -> HealthPolicy {
    HealthPolicy { probe_interval: NEVER, recovery_time: NEVER, ..quick() }
}

pub(crate) struct Watch {
    pub monitor: Monitor,
    pub events: UnboundedReceiver<Event>,
    pub runtime: Runtime,
}

impl Watch {
    pub(crate) fn start(policy: HealthPolicy) -> Self {
        Self::without(&[], policy)
    }

    pub(crate) fn without(left_out: &[&Device], policy: HealthPolicy) -> Self {
        let exclusions: Vec<_> =
            left_out.iter().map(|gpu| gpu.uuid.parse().expect("a UUID")).collect();
        let inventory = discover(&exclusions, &policy).expect("discover");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
        let runtime = runtime.expect("build a runtime");
        let (monitor, events) =
            runtime.block_on(Monitor::start(&inventory, policy)).expect("start");
        Self { monitor, events, runtime }
    }

    pub(crate) fn next(&mut self) -> Event {
        let next =
            async { tokio::time::timeout(Duration::from_secs(60), self.events.recv()).await };
        self.runtime.block_on(next).expect("an event in time").expect("an open channel")
    }

    pub(crate) fn queued(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.events.try_recv().ok()).collect()
    }

    pub(crate) fn check(&self, gpu: &Device) -> Health {
        self.runtime.block_on(self.monitor.check(&gpu.uuid))
    }

    pub(crate) fn occupy(&self, gpus: &[&Device]) {
        self.monitor.set_occupied(gpus.iter().map(|gpu| &gpu.uuid));
    }

    #[track_caller]
    pub(crate) fn expect_quarantined(&mut self, gpu: &Device, saying: &str) {
        match self.next() {
            Event::SetAside { uuid, reason } if uuid == gpu.uuid => {
                crate::assert_says(reason, saying);
            }
            other => panic!("expected {} to be quarantined, got {other:?}", gpu.uuid),
        }
    }

    #[track_caller]
    pub(crate) fn expect_recovered(&mut self, gpu: &Device) {
        assert_eq!(self.next(), Event::Recovered { uuid: gpu.uuid.clone() });
    }
}
