//! The names of the first release. Nothing else in the project uses them.

use proofmill_ledger::Ledger;
use proofmill_pipeline::task::Step;

#[doc(hidden)]
#[deprecated(note = "use `check_liveness`")]
pub async fn pulse() {
    crate::check_liveness().await
}

#[doc(hidden)]
#[deprecated(note = "use `observe` and `HistoryLog::add_step`")]
pub fn record(ledger: &Ledger, step: &Step) {
    ledger.history.add_step(step);
    crate::observe(step);
}
