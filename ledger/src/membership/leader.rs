//! What one member does for the whole fleet. If two do it for a while, no harm is done.

use std::convert::Infallible;

use futures_util::future;
use proofmill_store::Result;

use super::upgrade::move_up_when_ready;
use crate::ingress::regulate;
use crate::ledger::Ledger;

pub(super) async fn lead(ledger: Ledger) -> Result<Infallible> {
    let (strays, format) = (ledger.results.watch_for_strays(), move_up_when_ready(&ledger));
    let retention = ledger.config.keep_retention();
    let (never, ..) =
        future::try_join5(regulate(&ledger), sweep(&ledger), strays, format, retention).await?;
    Ok(never)
}

async fn sweep(ledger: &Ledger) -> Result<Infallible> {
    loop {
        ledger.blobs.gc.sweep_when_due(ledger.routing.delivery().keep_results).await?;
    }
}
