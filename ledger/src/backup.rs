//! Backing up a running fleet, and restoring it.
//!
//! The streams cannot be copied at one moment. They are copied in an order in which a restore can
//! only repeat work: entry messages, records, results, and then blobs, of which none is deleted
//! meanwhile.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use proofmill_pipeline::file::Pipeline;
use proofmill_store::{Error, NatsPipeline, NatsStore, Result, Store, format};
use tokio::time::{Instant, sleep};

use crate::config::OpenOptions;
use crate::routing::Cancel;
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

/// Makes the pipeline anew from the backup in `folder`. None of its streams may exist.
pub async fn restore(nats: &NatsPipeline, pipeline: Arc<Pipeline>, folder: &Path) -> Result<()> {
    let snapshots = nats.snapshots().await?;
    snapshots.restore(folder).await?;
    let store = Arc::new(NatsStore::open(nats).await?);
    let options = |read_only| OpenOptions { read_only, ..OpenOptions::default() };
    let connect = |read_only| Ledger::connect(store.clone(), pipeline.clone(), options(read_only));
    let in_records = connect(true).await?.routing.latest_forks().await?.latest();
    let ledger = connect(false).await?;
    let records = &ledger.records;
    // A cancel that only the log had came after every entry message in the backup.
    for fork in in_records + 1..=ledger.routing.latest_forks().await?.latest() {
        if let (Some(cancel), Some(ingress)) =
            (records.read(&Cancel::key(fork)).await?, store.ingress())
        {
            let ingress_end = records.with_retry(|| ingress.end()).await?;
            records.put(&Cancel::key(fork), &Cancel { ingress_end, ..cancel }, None).await?;
        }
    }
    for blob in snapshots.blobs().await? {
        ledger.blobs.gc.delete_if_unknown(blob).await?;
    }
    rollback::note(records).await?;
    format::renew_identity(records).await
}
