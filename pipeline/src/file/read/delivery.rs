//! The `[delivery]` table, and timings that conflict.

use std::time::Duration;

use super::table::Table;
use super::value::{duration, integer, pause, size};
use crate::file::{Delivery, format_duration};

const KEYS: &[&str] = &[
    "heartbeat",
    "lease",
    "max_attempts",
    "max_depth",
    "max_store",
    "max_task_size",
    "reorg_depth",
    "retry_backoff",
    "keep_results",
    "keep_done",
];

/// Records must outlast any write that may still be in flight.
const SHORTEST_KEEP: Duration = Duration::from_secs(60);

pub(super) fn delivery(top: &Table) -> Delivery {
    let default = Delivery::default();
    let Some(table) = top.table("delivery", KEYS) else { return default };

    let heartbeat = table.get_or("heartbeat", duration, default.heartbeat);
    let lease = table.get_or("lease", duration, default.lease);
    if let (Some(heartbeat), Some(lease)) = (heartbeat, lease) {
        check_lease(&table, heartbeat, lease);
    }
    let keep = |key, default| {
        let keep = table.get_or(key, duration, default).unwrap_or(default);
        let least = lease.unwrap_or_default().max(SHORTEST_KEEP);
        if keep < least {
            let (keep, least) = (format_duration(keep), format_duration(least));
            let cause = format!("after only {keep}, records would expire while still in use");
            let fix = format!("write at least \"{least}\": a minute, and no less than the lease");
            table.error(key, cause, fix);
        }
        keep
    };
    let max_attempts = table.get("max_attempts", integer(1..=u32::MAX));
    let at_least = |least, key| table.get(key, integer(least..=i64::MAX as u64));
    Delivery {
        heartbeat: heartbeat.unwrap_or(default.heartbeat),
        lease: lease.unwrap_or(default.lease),
        max_attempts: max_attempts.unwrap_or(default.max_attempts),
        max_depth: at_least(1, "max_depth").unwrap_or(default.max_depth),
        max_store: table.get("max_store", size),
        max_task_size: table.get("max_task_size", size).unwrap_or(default.max_task_size),
        reorg_depth: at_least(0, "reorg_depth").unwrap_or(default.reorg_depth),
        retry_backoff: table.get("retry_backoff", pause).unwrap_or(default.retry_backoff),
        keep_results: keep("keep_results", default.keep_results),
        keep_done: keep("keep_done", default.keep_done),
    }
}

fn check_lease(table: &Table, heartbeat: Duration, lease: Duration) {
    if lease >= heartbeat * 2 {
        return;
    }
    let cause = format!(
        "a lease of {} is under two heartbeats of {}, so healthy hosts would lose their tasks",
        format_duration(lease),
        format_duration(heartbeat),
    );
    let fix =
        format!("set `lease = \"{}\"`, or shorten `heartbeat`", format_duration(heartbeat * 5));
    table.error(if table.has("lease") { "lease" } else { "heartbeat" }, cause, fix);
}
