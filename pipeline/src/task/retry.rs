//! How long a failed task waits for its next attempt.

use std::time::Duration;

use super::attempt::Failure;
use crate::file::Delivery;

const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

/// The pause after a task's `failed`th failure. It doubles each time.
pub(super) fn backoff(failure: &Failure, failed: u32, delivery: &Delivery) -> Duration {
    if *failure == Failure::HostLost {
        // The lease was wait enough.
        return Duration::ZERO;
    }
    doubled(failed, delivery)
}

/// The `nth` pause, from 1.
pub(super) fn doubled(nth: u32, delivery: &Delivery) -> Duration {
    let pause = delivery.retry_backoff.saturating_mul(2u32.saturating_pow(nth - 1));
    pause.min(LONGEST_BACKOFF.max(delivery.retry_backoff))
}
