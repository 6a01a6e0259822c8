//! Keeping a large group from being read through at each arrival.
//!
//! A strategy keeps no state, so it may read all of a group to find that it is incomplete. The group
//! then cools down, for many times as long as that reading took, and all that arrives meanwhile is
//! judged at once. So the cost of judging grows with the time that a group takes to fill, and not with
//! the square of its size.

use std::time::Duration;

use tokio::time::Instant;

use super::action::{Action, NextAction};
use crate::strategy::Visits;

const PER_VISIT: Duration = Duration::from_micros(2);
/// Less is not worth a timer.
const SHORTEST: Duration = Duration::from_millis(1);

/// When a group may be judged again, if not at once.
pub(super) fn after(next: &NextAction, visits: &Visits, now: Instant) -> Option<Instant> {
    let waits = match next {
        NextAction::Wait(..) | NextAction::Held(_) => true,
        // A tree's merges, which are all that can be made until more comes.
        NextAction::Act(Action::Decide { plan, .. }) => {
            !plan.closes && plan.progress.ranges.is_none()
        }
        NextAction::Act(_) | NextAction::Idle => false,
    };
    let pause = PER_VISIT * u32::try_from(visits.total()).unwrap_or(u32::MAX);
    (waits && pause >= SHORTEST).then(|| now + pause)
}
