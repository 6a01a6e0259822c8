//! What every request and every watch passes through: retries, the check for a rollback, and quarantine.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::{StreamExt, future};

use crate::envelope::Header;
use crate::label::Label;
use crate::retry::{RateLimitedWarning, retry_while};
use crate::rollback::RollbackDetector;
use crate::{Entry, Event, Quarantine, Record, Result, Watch};

pub(crate) struct Guard {
    pub rollback: RollbackDetector,
    pub quarantine: Quarantine,
    pub warning: RateLimitedWarning,
    /// The format that the fleet writes, as last seen on the label.
    pub format: AtomicU32,
}

impl Guard {
    pub(crate) async fn once<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let breaks = self.rollback.check().await?;
        let answer = request.await;
        self.rollback.doubt_if_broken_since(breaks);
        answer
    }

    pub(crate) async fn with_retry<T, F>(&self, mut request: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        retry_while(|| self.once(request()), |error, waited| self.warning.waits_out(error, waited))
            .await
    }

    /// Takes note of a record, and says whether it is a landmark.
    pub(crate) fn saw(&self, entry: &Entry) -> bool {
        if entry.key.kind == Label::KIND
            && entry.key == Label::sole()
            && let Ok(Label { identity, .. }) = entry.decode()
        {
            self.format.fetch_max(Header::of(&entry.value).format, Ordering::Relaxed);
            identity.inspect(|&identity| self.rollback.saw_identity(identity));
        }
        self.rollback.saw_record(entry)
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
                // Nothing else is acted on without another look at the store.
                (Ok(Event::Put(entry)), Some(breaks)) if self.saw(entry) => {
                    self.rollback.doubt_if_broken_since(breaks);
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
