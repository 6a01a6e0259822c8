//! What stands between a store and its users: retries, the check for a rollback, and quarantine.

use std::sync::Arc;

use futures_util::{StreamExt, future};
use tokio::time::Instant;

use crate::backoff::{Backoff, Complaints};
use crate::ledger::WeakLedger;
use crate::rollback::Detector;
use crate::store::{Event, Store, Watch};
use crate::{Kind, Quarantine, Result};

/// Apart from the ledger, so that the ledger's own watch does not keep it open.
pub(crate) struct Guard {
    pub rollback: Detector,
    pub quarantine: Quarantine,
    pub complaints: Complaints,
}

impl Guard {
    pub(crate) fn new(store: Arc<dyn Store>, writer: Option<WeakLedger>) -> Self {
        let (rollback, quarantine) = (Detector::new(store), Quarantine::new(writer));
        Self { rollback, quarantine, complaints: Complaints::default() }
    }

    /// Makes a request, unless the store has gone back in time.
    pub(crate) async fn once<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let breaks = self.rollback.check().await?;
        let answer = request.await;
        self.rollback.doubt_if_broken_since(breaks);
        answer
    }

    /// Repeats a request for as long as the store is away or full.
    pub(crate) async fn with_retry<T, F>(&self, mut request: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (began, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            match self.once(request()).await {
                Err(error) if error.is_passing() => {
                    self.complaints.after(began, &error);
                    backoff.wait().await;
                }
                ended => return ended,
            }
        }
    }

    /// Shows a quarantined record as removed, and nothing of a store that has gone back in time.
    pub(crate) fn watch(self: Arc<Self>, events: Watch) -> Watch {
        let mut began_at = None;
        let guarded = events.then(move |event| {
            match (&event, began_at) {
                (Ok(Event::Reset), earlier) => {
                    earlier.inspect(|_| self.rollback.doubt());
                    began_at = Some(self.rollback.breaks());
                }
                (Ok(Event::Put(entry)), Some(breaks)) => {
                    self.rollback.saw_record(entry);
                    // Nothing else is acted on without another look at the store.
                    if entry.key.kind == Kind::Cancel {
                        self.rollback.doubt_if_broken_since(breaks);
                    }
                }
                _ => {}
            }
            let guard = self.clone();
            async move { guard.pass(event?).await }
        });
        guarded.boxed()
    }

    async fn pass(&self, event: Event) -> Result<Event> {
        self.with_retry(|| future::ok(())).await?;
        match event {
            Event::Put(entry) if !self.quarantine.admits(&entry)? => {
                Ok(Event::Removed(entry.key, entry.revision))
            }
            event => Ok(event),
        }
    }
}
