//! push0's `Match`, which groups by a field where there is one, and else by block.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Emission;
use crate::{Finish, Group, Input, Outcome, Strategy};

/// Gathers a fixed number of inputs, from any of its queues.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Push0Match {
    /// The inputs in a group.
    pub count: NonZeroU32,
    /// The payload field that names the group.
    pub field: String,
    /// Whether an input that lacks the field belongs to the group of its block's number.
    pub or_block: bool,
    /// Whether a group of one goes on as it is, and not in an array.
    pub bare: bool,
    /// An incomplete group goes on after this long with no new input.
    pub quiet: Option<Duration>,
}

impl Push0Match {
    /// The name under which it is registered.
    pub const NAME: &str = "push0-match";
}

impl Strategy for Push0Match {
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        let round = input.lineage.round.map(String::from).unwrap_or_default();
        match input.field(&self.field) {
            _ if input.is_empty() => Ok(format!("empty {}", input.id())),
            Some(label) => Ok(format!("label {round} {label}")),
            None if self.or_block => Ok(format!("label {round} {}", input.blocks().first)),
            None => Err(format!("it has no field `{}` to group by", self.field.escape_debug())),
        }
    }

    fn judge(&self, group: &Group) -> Outcome {
        let (mut inputs, count) = (group.inputs().collect::<Vec<_>>(), self.count.get() as usize);
        if inputs.len() > count {
            inputs.sort_by_key(|input| input.since);
            inputs.truncate(count);
        }
        if let [only] = inputs[..]
            && (only.is_empty() || (self.bare && count == 1))
        {
            return Outcome::Finished(Finish::close([Emission::unchanged(only)]));
        }
        let what = format!("the rest of its group, of which {} of {count} came", inputs.len());
        let waiting = group.waiting_for(what);
        match self.quiet.map(|quiet| quiet.saturating_sub(group.quiet())) {
            _ if inputs.len() == count => Outcome::Finished(Finish::group(inputs)),
            None => Outcome::InProgress(waiting),
            Some(Duration::ZERO) => Outcome::Finished(Finish::group(inputs).partial()),
            Some(left) => Outcome::Postpone(waiting, left),
        }
    }
}
