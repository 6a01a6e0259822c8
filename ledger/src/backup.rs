//! Backing up a running fleet, and restoring it.
//!
//! The streams cannot be copied at one moment. They are copied in an order in which a restore can
//! only repeat work: entry messages, records, results, and then blobs, of which none is deleted
//! meanwhile.

use std::path::Path;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::store::NatsPipeline;
use crate::{Error, Key, Kind, Ledger, Result, format, rollback};

/// How long blobs stay after the last word from a backup, which may have been killed.
const HOLD: Duration = Duration::from_secs(30);

fn hold_key() -> Key {
    Key::named(Kind::Format, "backup")
}

/// Whether blobs must stay, because a backup may name them.
pub(crate) async fn is_under_way(ledger: &Ledger) -> Result<bool> {
    Ok(ledger.entry(&hold_key()).await?.is_some())
}

/// Writes a backup to `folder`, which must be empty or not exist. Gives its size in bytes.
pub async fn take(ledger: &Ledger, nats: &NatsPipeline, folder: &Path) -> Result<u64> {
    // The first release would go on deleting blobs.
    if !ledger.live_members().await?.is_empty() {
        format::require_newest(ledger, "a backup of a running fleet").await?;
    }
    let snapshots = nats.snapshots().await?;
    let mut held_at = Instant::now();
    ledger.put(&hold_key(), &(), Some(HOLD)).await?;
    let mut renew = async || {
        let began = Instant::now();
        ledger.put(&hold_key(), &(), Some(HOLD)).await?;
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
    snapshots.seal(folder, &manifest).await
}

/// Makes the streams from the backup in `folder`. None of them may exist. [`settle`] comes next.
pub async fn restore(nats: &NatsPipeline, folder: &Path) -> Result<()> {
    nats.snapshots().await?.restore(folder).await
}

/// Tells the fleet of a restore, and deletes the blobs that are newer than the restored records.
pub async fn settle(ledger: &Ledger, nats: &NatsPipeline) -> Result<()> {
    for blob in nats.snapshots().await?.blobs().await? {
        if ledger.entry(&Key::new(Kind::Blob, blob)).await?.is_none() {
            ledger.patiently(|| ledger.store().delete_chunks(blob)).await?;
        }
    }
    rollback::announce(ledger).await
}
