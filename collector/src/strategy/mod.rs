//! When a group of inputs is complete, and what it becomes.

mod cover;
mod finish;
mod guarded;
mod input;
mod matching;
mod ordered;
mod proposed;
mod registry;
mod sequential;
#[cfg(test)]
mod tests;
mod tree;

use std::time::Duration;

use proofmill_pipeline::file::{Quiet, format_duration};
use proofmill_pipeline::task::Id;

pub use self::finish::Finish;
pub(crate) use self::finish::{Emission, Then};
pub(crate) use self::input::Visits;
pub use self::input::{Group, Input};
pub use self::registry::Strategies;

/// The rules of a collector.
///
/// A strategy keeps no state: any collector may be asked about any group, any number of times, and
/// only one answer takes effect. It must not block, as a process judges its groups one by one.
///
/// A panic sets aside the input or the group that it was asked about, and the others go on.
pub trait Strategy: Send {
    /// Names the group that an input belongs to. An error sets the input aside, with that reason.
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
    /// These inputs are set aside as dead, for this reason. The rest are judged again.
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
}

/// What a group lacks, in words for an operator. See [`Group::waiting_for`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Waiting {
    /// The oldest block that is held up.
    pub block: u64,
    /// What it waits for, such as "2 more inputs".
    pub what: String,
    /// The first block that it lacks, if that is what it waits for.
    pub lacks: Option<u64>,
}

impl Waiting {
    /// `block` waits for `what`.
    pub fn new(block: u64, what: impl Into<String>) -> Self {
        Self { block, what: what.into(), lacks: None }
    }

    /// Names the block that is lacked, so that `status` can say where that one is.
    pub fn lacking(self, block: u64) -> Self {
        Self { lacks: Some(block), ..self }
    }

    /// Waits for ever, or until `members` have had no company for long enough.
    fn until<'a>(
        self,
        quiet: Option<Quiet>,
        quiet_for: Duration,
        members: impl Iterator<Item = &'a Input>,
        partial: impl FnOnce(Vec<&'a Input>) -> Finish,
    ) -> Outcome {
        let Some(Quiet { timeout, give_up }) = quiet else { return Outcome::InProgress(self) };
        if quiet_for < timeout {
            Outcome::Postpone(self, timeout - quiet_for)
        } else if give_up {
            let (waited, what) = (format_duration(timeout), self.what);
            Outcome::skip(
                members,
                format!("its group was given up after {waited} of waiting for {what}"),
            )
        } else {
            Outcome::Finished(partial(members.collect()).partial())
        }
    }
}

fn plural(count: usize, noun: &str) -> String {
    format!("{count} more {noun}{}", if count == 1 { "" } else { "s" })
}
