//! Wall-clock times, for people to read. Hosts' clocks differ, so nothing is decided by them.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// Microseconds since 1970, by the clock of whichever host took it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// This moment.
    pub fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64)
    }

    /// Zero, if `earlier` is from a clock that runs ahead.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// The moment that long before this one.
    pub fn less(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_micros() as u64))
    }
}
