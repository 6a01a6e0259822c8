//! The operator's choices about GPU health.

use std::{collections::BTreeSet, time::Duration};

/// How closely GPUs are watched, what counts as a fault, and when one is over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HealthPolicy {
    /// The time between two probes of a card.
    pub probe_interval: Duration,
    /// How long the NVML calls of one probe may take before the card counts as stalled.
    pub call_deadline: Duration,
    /// How long the driver may take to start. It wakes every card, so this is longer.
    pub start_deadline: Duration,
    /// How long every probe must be clean before a GPU returns.
    pub recovery_time: Duration,
    /// The same after a fatal Xid, whose damage a probe may not see.
    pub xid_recovery_time: Duration,
    /// Each relapse doubles the wait, up to this. A GPU that stays healthy as long starts afresh.
    pub max_recovery_time: Duration,
    /// The bytes that foreign processes may hold on an idle GPU. `None` allows any amount.
    pub stranger_memory: Option<u64>,
    /// How long the driver has to free the memory of one of our own provers after it exits.
    pub release_grace: Duration,
    /// Xids that quarantine a GPU. This list overrides the next.
    pub fatal_xids: BTreeSet<u64>,
    /// Xids that are the application's own fault. An Xid on neither list pauses its GPU.
    pub application_xids: BTreeSet<u64>,
}

impl Default for HealthPolicy {
    fn default() -> Self {
        Self {
            probe_interval: Duration::from_secs(1),
            call_deadline: Duration::from_secs(5),
            start_deadline: Duration::from_secs(30),
            recovery_time: Duration::from_secs(10),
            xid_recovery_time: Duration::from_secs(60),
            max_recovery_time: Duration::from_secs(30 * 60),
            stranger_memory: Some(2 << 30),
            release_grace: Duration::from_secs(5),
            fatal_xids: [
                46, 48, 54, 62, 64, 74, 79, 95, 110, 119, 120, 136, 140, 143, 155, 156, 158,
            ]
            .into(),
            application_xids: [13, 31, 43, 45].into(),
        }
    }
}
