//! Heartbeats, and asking whether the holder of a name is alive.

use std::time::Duration;

use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Member;
use crate::{Kind, Ledger, Result};

const BETWEEN_CHALLENGES: Duration = Duration::from_millis(250);
/// A round that takes longer met an outage, in which the holder could not have answered.
const LONGEST_ROUND: Duration = Duration::from_millis(1500);
/// Under a lease of hours, a host that restarts in a new container must not idle for one.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Beat {
    Alive {
        incarnation: Id,
        serial: u64,
    },
    /// Someone wants this name. A live holder answers with a heartbeat at once.
    Challenge,
}

/// Whether a live process has the name that `me` wants. A holder that is silent keeps its name for
/// as long as it keeps its tasks: for its lease.
pub(super) async fn is_name_taken(ledger: &Ledger, me: &Member) -> Result<bool> {
    let (key, mut silent_since) = (me.key(Kind::Beat), None);
    loop {
        let began = Instant::now();
        let Some(holder) = ledger.get::<Member>(&me.key(Kind::Member)).await? else {
            return Ok(false);
        };
        let patience = holder.record.lease.min(LONGEST_WAIT);
        if me.has_outlived(&holder.record) {
            return Ok(false);
        }
        ledger.put(&key, &Beat::Challenge, Some(me.lease)).await?;
        sleep(BETWEEN_CHALLENGES).await;
        if matches!(ledger.get(&key).await?.map(|beat| beat.record), Some(Beat::Alive { .. })) {
            return Ok(true);
        }
        if silent_since.is_none() {
            let (role, name) = (me.role, &me.holder.host);
            tracing::info!("waiting up to {patience:?} for an earlier {role} `{name}` to answer");
        }
        let since = silent_since.get_or_insert(began);
        if began.elapsed() > LONGEST_ROUND {
            *since = Instant::now();
        } else if since.elapsed() >= patience {
            return Ok(false);
        }
    }
}
