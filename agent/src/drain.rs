//! An operator's order that a host take no more work. It outlasts a restart of the agent.

use proofmill_ledger::Ledger;
use proofmill_store::{Kind, Record, Result};
use serde::{Deserialize, Serialize};

/// The record of the order.
#[derive(Serialize, Deserialize)]
pub struct DrainOrder {
    host: String,
}

impl Record for DrainOrder {
    const KIND: Kind = Kind::Drain;
}

/// Orders the agent named `host` to drain, or withdraws the order.
pub async fn set_drain(ledger: &Ledger, host: &str, draining: bool) -> Result<()> {
    let key = DrainOrder::named(host);
    if draining {
        ledger.records.put(&key, &DrainOrder { host: host.to_owned() }, None).await.map(drop)
    } else {
        ledger.records.delete(&key).await
    }
}

/// The hosts that are under an order to drain, alive or not.
pub async fn drained_hosts(ledger: &Ledger) -> Result<Vec<String>> {
    Ok(ledger.records.list::<DrainOrder>().await?.into_iter().map(|order| order.host).collect())
}
