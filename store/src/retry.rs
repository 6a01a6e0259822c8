//! Trying a request again: the pauses, and what the log says of them.

use std::fmt::Display;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::error::{Error, Result};

const FIRST: Duration = Duration::from_millis(2);
/// Well under a lease, so that after an outage every host is heard again before it could be missed.
const LONGEST: Duration = Duration::from_secs(1);
/// Shorter trouble, such as a rival write in flight, is not worth a line in the log.
const WORTH_TELLING: Duration = Duration::from_secs(1);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// Pauses that double, with jitter so that a fleet does not return all at once.
#[derive(Default)]
pub struct Backoff {
    tries: usize,
}

impl Backoff {
    pub(crate) fn delay(tries: usize) -> Duration {
        let full = (FIRST * (1 << tries.min(16))).min(LONGEST);
        full.mul_f64(0.5 + fastrand::f64() / 2.0)
    }

    /// Sleeps for the next pause.
    pub async fn wait(&mut self) {
        tokio::time::sleep(Self::delay(self.tries)).await;
        self.tries += 1;
    }
}

/// Logs that work is held up, but not once for each of the many requests that are.
#[derive(Default)]
pub(crate) struct RateLimitedWarning {
    last: Mutex<Option<Instant>>,
}

impl RateLimitedWarning {
    pub(crate) fn warn(&self, cause: &dyn Display) {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() >= BETWEEN_WARNINGS) {
            *last = Some(Instant::now());
            tracing::warn!("waiting: {cause}");
        }
    }

    /// Says whether `error` is worth waiting out, and warns of it once it has lasted.
    pub(crate) fn waits_out(&self, error: &Error, waited: Duration) -> bool {
        if error.is_transient() && waited >= WORTH_TELLING {
            self.warn(error);
        }
        error.is_transient()
    }
}

/// Repeats `request` for as long as `goes_on` says so of its error, and of the time since the first try.
pub(crate) async fn retry_while<T, F: Future<Output = Result<T>>>(
    mut request: impl FnMut() -> F,
    mut goes_on: impl FnMut(&Error, Duration) -> bool,
) -> Result<T> {
    let (began, mut backoff) = (Instant::now(), Backoff::default());
    loop {
        match request().await {
            Err(error) if goes_on(&error, began.elapsed()) => backoff.wait().await,
            ended => return ended,
        }
    }
}

/// Repeats `request` while the store is away, for no longer than `limit`.
pub(crate) async fn retry_for<T, F: Future<Output = Result<T>>>(
    limit: Duration,
    request: impl FnMut() -> F,
) -> Result<T> {
    retry_while(request, |error, waited| matches!(error, Error::Unavailable(_)) && waited < limit)
        .await
}
