//! Making the cancels agree with streams that were restored from different moments.

use futures_util::TryStreamExt;

use crate::results::notice;
use crate::{Cancel, Ledger, NONE, Result};

/// It comes before any other work, since each of the two faults would drop new blocks in silence.
pub(crate) async fn reconcile_cancels(ledger: &Ledger) -> Result<()> {
    restore_from_notices(ledger).await?;
    clamp_to_mailbox(ledger).await
}

/// Readers leave out results of a fork that a notice has overtaken, so new work must know that fork.
async fn restore_from_notices(ledger: &Ledger) -> Result<()> {
    let last = ledger.patiently(|| ledger.store().last_notice()).await?;
    let Some((_, newest)) = last.as_ref().and_then(notice) else { return Ok(()) };
    if newest <= ledger.current_forks().await?.latest() {
        return Ok(());
    }
    let mut log = ledger.store().read_log(Some(NONE), 0);
    while let Some(Some(entry)) = log.try_next().await? {
        if let Some((from, fork)) = notice(&entry)
            && ledger.entry(&Cancel::key(fork)).await?.is_none()
        {
            tracing::warn!("the store had lost the cancel from block {from}, which is put back");
            ledger.put(&Cancel::key(fork), &Cancel::new(fork, from, 0, entry.id), None).await?;
        }
    }
    Ok(())
}

/// A cancel covers the entry messages up to a position. New ones must not land below that.
async fn clamp_to_mailbox(ledger: &Ledger) -> Result<()> {
    let Some(mailbox) = ledger.store().mailbox() else { return Ok(()) };
    for fork in (1..=ledger.topology()?.forks.latest()).rev() {
        let key = Cancel::key(fork);
        let Some(mut cancel) = ledger.get::<Cancel>(&key).await? else { continue };
        if cancel.record.mailbox_end == 0 {
            continue;
        }
        let end = ledger.patiently(|| mailbox.end()).await?;
        if cancel.record.mailbox_end <= end {
            break;
        }
        cancel.record.mailbox_end = end;
        ledger.update(&key, &cancel.record, cancel.revision).await?;
    }
    Ok(())
}
