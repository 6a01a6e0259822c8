//! Asking whether the holder of a name is alive.

use std::time::Duration;

use proofmill_store::{Records, Result};
use tokio::time::{Instant, sleep};

use super::member::{Heartbeat, Member};

const BETWEEN_CHALLENGES: Duration = Duration::from_millis(250);
/// A round that takes longer met an outage, in which the holder could not have answered.
const LONGEST_ROUND: Duration = Duration::from_millis(1500);
/// Under a lease of hours, a host that restarts in a new container must not idle for one.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// Whether a live process has the name that `me` wants. A holder that is silent keeps its name for
/// as long as it keeps its tasks: for its lease.
pub(super) async fn is_name_taken(records: &Records, me: &Member) -> Result<bool> {
    let (key, mut silent_since) = (me.heartbeat_key(), None);
    loop {
        let began = Instant::now();
        let Some(holder) = records.read::<Member>(&me.key()).await? else { return Ok(false) };
        let timeout = holder.lease.min(LONGEST_WAIT);
        if me.has_outlived(&holder) {
            return Ok(false);
        }
        records.put(&key, &Heartbeat::Challenge, Some(me.lease)).await?;
        sleep(BETWEEN_CHALLENGES).await;
        if let Some(Heartbeat::Alive { .. }) = records.read(&key).await? {
            return Ok(true);
        }
        if silent_since.is_none() {
            let (role, name) = (me.role, &me.holder.host);
            tracing::info!("waiting up to {timeout:?} for an earlier {role} `{name}` to answer");
        }
        let since = silent_since.get_or_insert(began);
        if began.elapsed() > LONGEST_ROUND {
            *since = Instant::now();
        } else if since.elapsed() >= timeout {
            return Ok(false);
        }
    }
}
