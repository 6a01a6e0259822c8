//! Telling the history what a prover has printed, so that `logs` works from any host.

use std::pin::pin;
use std::time::Duration;

use proofmill_ledger::LogSnapshot;
use proofmill_pipeline::task::Timestamp;
use proofmill_provers::LogTail;
use tokio::time::timeout;

use super::contract::Assignment;

/// An attempt that ends sooner, and in silence, costs nothing here.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Awaits `proving`, and notes what `log_tail` shows now and then, and at the end.
pub(super) async fn during<T>(
    assignment: &Assignment<'_>,
    host: &str,
    log_tail: &LogTail,
    proving: impl Future<Output = T>,
) -> T {
    let &Assignment { ledger, task, message, attempt, .. } = assignment;
    if !ledger.history.is_kept() {
        return proving.await;
    }
    let (mut proving, since, mut pause, mut told) =
        (pin!(proving), Timestamp::now(), FIRST_PAUSE, None);
    loop {
        let ended = timeout(pause, &mut proving).await.ok();
        let output_tail = log_tail.output_tail();
        let has_changed = match &told {
            Some(told) => *told != output_tail,
            None => ended.is_none() || !output_tail.is_empty(),
        };
        if has_changed {
            told = Some(output_tail.clone());
            let snapshot = LogSnapshot { task, host: host.to_owned(), attempt, since, output_tail };
            ledger.history.add_log(message.lineage.blocks, snapshot);
        }
        match ended {
            Some(ended) => return ended,
            None => pause = LONGEST_PAUSE.min(pause * 2),
        }
    }
}
