//! Noticing that the store has gone back in time, as after a restore or a lost disk.
//!
//! All that a process remembers is then suspect. So after each break in contact the store is compared
//! with what the process has seen of it. If it lacks any of that, every request fails with an error
//! that [says so](Error::is_rollback).

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use proofmill_pipeline::task::Id;
use tokio::time::Instant;

use crate::label::Label;
use crate::{Entry, Error, Key, Record, Result, Revision, Store};

/// A server that is starting may say for a moment that it has no streams.
const MISSING_TIMEOUT: Duration = Duration::from_secs(5);

/// Picks the records that are never removed, and gives each its place among them and its name.
///
/// The loss of the latest shows a rollback even when others have since written past all that this
/// process has seen.
pub type Landmark = fn(&Entry) -> Option<(u64, String)>;

/// Says whether the store is there at all. Shared, so that any of its waiters can drive it.
type Comparison = Shared<BoxFuture<'static, Result<bool>>>;

/// Holds back every request that follows a break, until the store has proved to be the same.
pub(crate) struct RollbackDetector {
    store: Arc<dyn Store>,
    landmark: Landmark,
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
    landmark: Option<(Key, (u64, String))>,
}

impl RollbackDetector {
    pub(crate) fn new(store: Arc<dyn Store>, landmark: Landmark) -> Self {
        let state = State { cleared: store.interruptions(), ..State::default() };
        Self { store, landmark, state: Mutex::new(state) }
    }

    /// The store's leader has named this revision.
    pub(crate) fn saw_revision(&self, revision: Revision) {
        let seen = &mut self.state().seen;
        seen.revision = seen.revision.max(revision);
    }

    /// Says whether it is a landmark.
    pub(crate) fn saw_record(&self, entry: &Entry) -> bool {
        let Some(landmark) = (self.landmark)(entry) else { return false };
        let latest = &mut self.state().seen.landmark;
        if latest.as_ref().is_none_or(|(_, (place, _))| *place < landmark.0) {
            *latest = Some((entry.key.clone(), landmark));
        }
        true
    }

    pub(crate) fn saw_identity(&self, identity: Id) {
        let state = &mut *self.state();
        if *state.seen.identity.get_or_insert(identity) != identity {
            state.rollback.get_or_insert_with(another_store);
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
    /// A transient error leaves the question open.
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
            let compare = || state.seen.clone().compare(self.store.clone(), self.landmark);
            state.pending.get_or_insert_with(|| (count, compare().boxed().shared())).clone()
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
            Ok(false) if missing_since.elapsed() < MISSING_TIMEOUT => {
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
    async fn compare(self, store: Arc<dyn Store>, landmark: Landmark) -> Result<bool> {
        let last = match store.last_revision().await? {
            None => return Ok(true),
            Some(0) if self.revision > 0 => return Ok(false),
            Some(last) => last,
        };
        let seen = self.revision;
        if last < seen {
            return Err(Error::rollback(format_args!("it is at write {last}, and was at {seen}")));
        }
        if let Some(identity) = self.identity {
            let label = store.get(&Label::sole()).await?;
            if label.and_then(|label| label.decode::<Label>().ok()?.identity) != Some(identity) {
                return Err(another_store());
            }
        }
        if let Some((key, seen)) = self.landmark
            && store.get(&key).await?.as_ref().and_then(landmark).as_ref() != Some(&seen)
        {
            return Err(Error::rollback(format_args!("it has lost {}", seen.1)));
        }
        Ok(true)
    }
}

fn another_store() -> Error {
    Error::rollback("it is not the store that this process opened")
}
