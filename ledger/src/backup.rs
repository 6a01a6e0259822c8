//! Backups of a running fleet.

use crate::{Key, Kind, Ledger, Result};

/// Whether blobs must stay, because a backup may name them.
pub(crate) async fn is_under_way(ledger: &Ledger) -> Result<bool> {
    Ok(ledger.entry(&Key::named(Kind::Format, "backup")).await?.is_some())
}
