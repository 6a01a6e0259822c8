//! The trait that a strategy implements, and what it can answer.

use std::time::Duration;

use proofmill_pipeline::file::{Quiet, format_duration};
use proofmill_pipeline::task::Id;

use crate::{Finish, Group, Input, Waiting};

/// The rules of a collector.
///
/// A strategy keeps no state: any collector may be asked about any group, any number of times, and
/// only one answer takes effect. It must not block, as a process judges its groups one by one.
///
/// A panic makes the input or the group that it was asked about dead, and the others go on.
pub trait Strategy: Send {
    /// Names the group that an input belongs to. An error makes the input dead, with that reason.
    ///
    /// Groups are shared among the live collectors. By default, all inputs are in one.
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        let _ = input;
        Ok(String::new())
    }

    /// Judges a group, which has at least one input. It is called after the group changes, and
    /// for a large group once for many changes.
    fn judge(&self, group: &Group) -> Outcome;
}

/// What is to be done with a group.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// Nothing, until it changes.
    InProgress(Waiting),
    /// Nothing, until it changes or this much time has passed.
    Postpone(Waiting, Duration),
    /// Some of its inputs go on.
    Finished(Finish),
    /// These inputs become dead, for this reason. The rest are judged again.
    Skip(Vec<Id>, String),
}

impl Outcome {
    /// [Skips](Self::Skip) `inputs`.
    pub fn skip<'a>(
        inputs: impl IntoIterator<Item = &'a Input>,
        reason: impl Into<String>,
    ) -> Self {
        Self::Skip(inputs.into_iter().map(Input::id).collect(), reason.into())
    }

    /// Waits for ever, or until `members` have had no company for long enough.
    pub(super) fn until<'a>(
        waiting: Waiting,
        quiet: Option<Quiet>,
        quiet_for: Duration,
        members: impl Iterator<Item = &'a Input>,
        partial: impl FnOnce(Vec<&'a Input>) -> Finish,
    ) -> Self {
        let Some(Quiet { timeout, give_up }) = quiet else { return Self::InProgress(waiting) };
        if quiet_for < timeout {
            Self::Postpone(waiting, timeout - quiet_for)
        } else if give_up {
            let (waited, what) = (format_duration(timeout), waiting.what);
            let reason = format!("its group was given up after {waited} of waiting for {what}");
            Self::skip(members, reason)
        } else {
            Self::Finished(partial(members.collect()).partial())
        }
    }
}
