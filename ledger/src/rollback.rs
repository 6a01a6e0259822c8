//! What follows a rollback: a note for operators, and cancels that agree with the other streams.

use std::time::Duration;

use futures_util::TryStreamExt;
use proofmill_pipeline::task::Timestamp;
use proofmill_store::{Key, Kind, NONE, Records, Result};

use crate::results::read_notice;
use crate::routing::{Cancel, Routing};

/// Long enough for whoever has the next shift to see it.
const NOTE_LIFETIME: Duration = Duration::from_secs(24 * 3600);

fn note_key() -> Key {
    Key::named(Kind::Format, "rollback")
}

/// Leaves word for operators that the store has just gone back in time.
pub async fn note(records: &Records) -> Result<()> {
    records.put(&note_key(), &Timestamp::now(), Some(NOTE_LIFETIME)).await.map(drop)
}

/// When the store was found to have gone back in time, if that was within a day.
pub async fn noted(records: &Records) -> Result<Option<Timestamp>> {
    records.read(&note_key()).await
}

/// It comes before any other work, since each of the two faults would drop new blocks in silence.
pub(crate) async fn reconcile_cancels(records: &Records, routing: &Routing) -> Result<()> {
    restore_from_notices(records, routing).await?;
    clamp_to_ingress(records, routing).await
}

/// Readers leave out results of a fork that a notice has overtaken, so new work must know that fork.
async fn restore_from_notices(records: &Records, routing: &Routing) -> Result<()> {
    let last = records.with_retry(|| records.store().last_notice()).await?;
    let Some((_, newest)) = last.as_ref().and_then(read_notice) else { return Ok(()) };
    if newest <= routing.latest_forks().await?.latest() {
        return Ok(());
    }
    let mut log = records.store().read_log(Some(NONE), 0);
    while let Some(Some(entry)) = log.try_next().await? {
        if let Some((from, fork)) = read_notice(&entry)
            && records.entry(&Cancel::key(fork)).await?.is_none()
        {
            tracing::warn!("the store had lost the cancel from block {from}, which is put back");
            let cancel = Cancel { fork, from, ingress_end: 0, author: entry.id };
            records.put(&Cancel::key(fork), &cancel, None).await?;
        }
    }
    Ok(())
}

/// A cancel covers the entry messages up to a position. New ones must not land below that.
async fn clamp_to_ingress(records: &Records, routing: &Routing) -> Result<()> {
    let Some(ingress) = records.store().ingress() else { return Ok(()) };
    for fork in (1..=routing.topology()?.forks.latest()).rev() {
        let key = Cancel::key(fork);
        let Some(mut cancel) = records.get::<Cancel>(&key).await? else { continue };
        // One that was put back from its notice says nothing of those before it.
        if cancel.record.ingress_end == 0 && cancel.record.author == key.id {
            continue;
        }
        let end = records.with_retry(|| ingress.end()).await?;
        if cancel.record.ingress_end <= end {
            break;
        }
        cancel.record.ingress_end = end;
        records.update(&key, &cancel.record, cancel.revision).await?;
    }
    Ok(())
}
