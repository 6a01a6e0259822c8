//! Backing up a running fleet, and restoring it.
//!
//! The streams cannot be copied at one moment. They are copied in an order in which a restore can
//! only repeat work: entry messages, records, results, and then blobs, of which none is deleted
//! meanwhile.

use std::path::Path;
use std::time::Duration;

use proofmill_store::{Error, NatsPipeline, Result, format};
use tokio::time::{Instant, sleep};

use crate::{Ledger, membership, rollback};

/// How long blobs stay after the last word from a backup, which may have been killed.
const HOLD: Duration = Duration::from_secs(30);

/// Writes a backup to `folder`, which must be empty or not exist. Gives its size in bytes.
pub async fn take(ledger: &Ledger, nats: &NatsPipeline, folder: &Path) -> Result<u64> {
    // The first release would go on deleting blobs.
    if !membership::live_members(&ledger.records).await?.is_empty() {
        membership::require_newest_format(ledger, "a backup of a running fleet").await?;
    }
    let snapshots = nats.snapshots().await?;
    let mut held_at = Instant::now();
    ledger.blobs.gc.pause(HOLD).await?;
    let mut renew = async || {
        let began = Instant::now();
        ledger.blobs.gc.pause(HOLD).await?;
        let lapsed = std::mem::replace(&mut held_at, began).elapsed() >= HOLD;
        let spoiled =
            || Error::Local("NATS was away for too long during the backup: try again".into());
        if lapsed { Err(spoiled()) } else { Ok(()) }
    };
    let holding = async {
        loop {
            sleep(HOLD / 6).await;
            renew().await?;
        }
    };
    let manifest = tokio::select! {
        manifest = snapshots.take(folder) => manifest,
        failed = holding => failed,
    }?;
    renew().await?;
    snapshots.finish(folder, &manifest).await
}

/// Tells the fleet of a restore, and deletes the blobs that are newer than the restored records.
pub async fn finish_restore(ledger: &Ledger, nats: &NatsPipeline) -> Result<()> {
    for blob in nats.snapshots().await?.blobs().await? {
        ledger.blobs.gc.delete_if_unknown(blob).await?;
    }
    rollback::note(&ledger.records).await?;
    format::renew_identity(&ledger.records).await
}
