//! `proofmill` with one more strategy: a proposer that closes a batch by gas or by age.

use std::process::ExitCode;
use std::time::Duration;

use proofmill::Proofmill;
use proofmill::strategy::{Finish, Group, Input, Outcome, Strategy};
use serde::Deserialize;

/// The collector's `options`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Proposer {
    /// The payload field that says how much room an input takes, such as its gas.
    weight: String,
    /// The room in a batch. An input that is heavier than this gets a batch to itself.
    limit: u64,
    /// How long the first input of a batch may wait for more.
    max_age_seconds: u64,
}

impl Strategy for Proposer {
    /// One group for the whole chain. An input with no weight is dead as it comes.
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        input.parse::<u64>(&self.weight).map(|_| "chain".to_owned())
    }

    fn judge(&self, group: &Group) -> Outcome {
        let (mut batch, mut total, mut next) = (Vec::new(), 0u64, group.next_block());
        for input in group.inputs() {
            if input.blocks().first < next {
                return Outcome::skip([input], "its block is already in a batch");
            }
            if input.blocks().first > next {
                break;
            }
            match input.parse(&self.weight) {
                Ok(weight) => total = total.saturating_add(weight),
                Err(reason) => return Outcome::skip([input], reason),
            }
            if total <= self.limit || batch.is_empty() {
                batch.push(input);
            }
            if total >= self.limit || Some(input.blocks().last) == group.last_block() {
                return Outcome::Finished(Finish::batch(batch));
            }
            next = input.blocks().last + 1;
        }

        let (waiting, max_age) =
            (group.waiting_for(format!("block {next}")), Duration::from_secs(self.max_age_seconds));
        match batch.first().map(|first| group.age(first)) {
            None => Outcome::InProgress(waiting),
            Some(age) if age < max_age => Outcome::Postpone(waiting, max_age - age),
            Some(_) => Outcome::Finished(Finish::batch(batch)),
        }
    }
}

fn main() -> ExitCode {
    Proofmill::new().strategy::<Proposer>("proposer").main()
}
