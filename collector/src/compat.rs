//! The names of the first release. Nothing else in the project uses them.

use crate::{CollectorStatus, Strategies};
use proofmill_ledger::Ledger;
use proofmill_store::Result;

#[doc(hidden)]
#[deprecated(note = "use `CollectorStatus`")]
pub type Survey = CollectorStatus;

#[doc(hidden)]
#[deprecated(note = "use `status`")]
pub async fn survey(ledger: &Ledger, strategies: &Strategies) -> Result<CollectorStatus> {
    crate::status(ledger, strategies).await
}

#[doc(hidden)]
#[deprecated(note = "use `proofmill_source`")]
pub mod source {
    pub use proofmill_source::{BlockId, Endpoint, Error, Payload, Source};
}
