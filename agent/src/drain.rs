//! An operator's order that a host take no more work. It outlasts a restart of the agent.

use proofmill_ledger::{Filter, Key, Kind, Ledger, Result};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Drain {
    host: String,
}

pub(crate) fn key(host: &str) -> Key {
    Key::named(Kind::Drain, host)
}

/// Orders the agent named `host` to drain, or withdraws the order.
pub async fn set_drain(ledger: &Ledger, host: &str, draining: bool) -> Result<()> {
    if draining {
        ledger.put(&key(host), &Drain { host: host.to_owned() }, None).await.map(drop)
    } else {
        ledger.delete(&key(host)).await
    }
}

/// The hosts that are under an order to drain, alive or not.
pub async fn drained_hosts(ledger: &Ledger) -> Result<Vec<String>> {
    ledger.quarantine().expect::<Drain>(Kind::Drain);
    let orders = ledger.snapshot(vec![Filter::all(Kind::Drain)]).await?;
    orders.iter().map(|entry| Ok(entry.decode::<Drain>()?.host)).collect()
}
