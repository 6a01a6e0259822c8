//! The log lines that this process could not write.

use std::sync::atomic::{AtomicU64, Ordering};

use prometheus::{IntCounter, Result};

use super::Family;

/// Lines may be dropped before metrics are turned on.
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Counts log lines that were dropped because standard error did not take them.
pub fn count_dropped_log_lines(lines: u64) {
    DROPPED.fetch_add(lines, Ordering::Relaxed);
}

pub(super) fn report(family: &Family) -> Result<()> {
    let help = "Log lines that standard error did not take.";
    let dropped = family.add(IntCounter::new("log_lines_dropped_total", help)?)?;
    dropped.inc_by(DROPPED.load(Ordering::Relaxed));
    Ok(())
}
