//! Comparing the store with what this process has seen of it, after each break in contact.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use proofmill_pipeline::task::Id;
use tokio::time::Instant;

use crate::format::{self, Label};
use crate::store::{Entry, Revision, Store};
use crate::{Cancel, Error, Kind, Result};

/// A server that is starting may say for a moment that it has no streams.
const PATIENCE_WITH_MISSING: Duration = Duration::from_secs(5);

/// Says whether the store is there at all. Shared, so that any of its waiters can drive it.
type Comparison = Shared<BoxFuture<'static, Result<bool>>>;

/// Holds back every request that follows a break, until the store has proved to be the same.
pub(crate) struct Detector {
    store: Arc<dyn Store>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    seen: Seen,
    doubts: u64,
    /// The count of breaks and doubts up to which the store has proved to be the same.
    cleared: u64,
    /// The comparison that is under way, and that count when it began.
    pending: Option<(u64, Comparison)>,
    missing_since: Option<Instant>,
    rollback: Option<Error>,
}

/// What the store must still have.
#[derive(Clone, Default)]
struct Seen {
    revision: Revision,
    identity: Option<Id>,
    /// The latest. It tells even when others have since written past `revision`.
    cancel: Option<Cancel>,
}

impl Detector {
    pub(crate) fn new(store: Arc<dyn Store>) -> Self {
        let state = State { cleared: store.interruptions(), ..State::default() };
        Self { store, state: Mutex::new(state) }
    }

    /// The store's leader has named this revision.
    pub(crate) fn saw_revision(&self, revision: Revision) {
        let seen = &mut self.state().seen;
        seen.revision = seen.revision.max(revision);
    }

    pub(crate) fn saw_record(&self, entry: &Entry) {
        if entry.key.kind == Kind::Cancel
            && let Ok(cancel) = entry.decode::<Cancel>()
            && entry.key == Cancel::key(cancel.fork)
        {
            let latest = &mut self.state().seen.cancel;
            if latest.as_ref().is_none_or(|latest| latest.fork < cancel.fork) {
                *latest = Some(cancel);
            }
        } else if entry.key.kind == Kind::Format
            && entry.key == format::key()
            && let Ok(Label { identity: Some(identity), .. }) = entry.decode()
        {
            let state = &mut *self.state();
            if *state.seen.identity.get_or_insert(identity) != identity {
                state.rollback.get_or_insert_with(another_store);
            }
        }
    }

    /// A count that rises with each break in contact.
    pub(crate) fn breaks(&self) -> u64 {
        self.store.interruptions()
    }

    /// Has the next request wait for a comparison.
    pub(crate) fn doubt(&self) {
        self.state().doubts += 1;
    }

    /// News from before a break may arrive after the store has been compared.
    pub(crate) fn doubt_if_broken_since(&self, breaks: u64) {
        if self.breaks() != breaks {
            self.doubt();
        }
    }

    /// Gives the count of [breaks](Self::breaks), and costs nothing unless there has been one.
    /// An error that passes leaves the question open.
    pub(crate) async fn check(&self) -> Result<u64> {
        let breaks = self.breaks();
        let (count, comparison) = {
            let state = &mut *self.state();
            if let Some(rollback) = &state.rollback {
                return Err(rollback.clone());
            }
            let count = breaks + state.doubts;
            if count <= state.cleared {
                return Ok(breaks);
            }
            state.pending.take_if(|(began_at, _)| *began_at < count);
            let begin = || (count, state.seen.clone().compare(self.store.clone()).boxed().shared());
            state.pending.get_or_insert_with(begin).clone()
        };
        let compared = comparison.await;
        let state = &mut *self.state();
        state.pending.take_if(|(began_at, _)| *began_at == count);
        let missing_since = state.missing_since.take().unwrap_or_else(Instant::now);
        let error = match compared {
            Ok(true) => {
                state.cleared = state.cleared.max(count);
                return Ok(breaks);
            }
            Ok(false) if missing_since.elapsed() < PATIENCE_WITH_MISSING => {
                state.missing_since = Some(missing_since);
                Error::Unavailable("NATS does not have all of the pipeline's streams".to_owned())
            }
            Ok(false) => Error::rollback("its streams are gone"),
            Err(error) => error,
        };
        if error.is_rollback() {
            state.rollback = Some(error.clone());
        }
        Err(error)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Seen {
    async fn compare(self, store: Arc<dyn Store>) -> Result<bool> {
        let last = match store.last_revision().await? {
            None => return Ok(true),
            Some(0) if self.revision > 0 => return Ok(false),
            Some(last) => last,
        };
        if last < self.revision {
            return Err(Error::rollback(format_args!(
                "it is at write {last}, and was at {}",
                self.revision
            )));
        }
        if let Some(identity) = self.identity {
            let label =
                store.get(&format::key()).await?.and_then(|label| label.decode::<Label>().ok());
            if label.and_then(|label| label.identity) != Some(identity) {
                return Err(another_store());
            }
        }
        if let Some(Cancel { fork, from, .. }) = self.cancel {
            let stored =
                store.get(&Cancel::key(fork)).await?.and_then(|it| it.decode::<Cancel>().ok());
            if stored.is_none_or(|stored| stored.from != from) {
                return Err(Error::rollback(format_args!(
                    "it has lost the cancel from block {from}"
                )));
            }
        }
        Ok(true)
    }
}

fn another_store() -> Error {
    Error::rollback("it is not the store that this process opened")
}
