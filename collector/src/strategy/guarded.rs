//! Keeping a custom strategy's faults to the inputs that it was asked about.

use std::panic::{AssertUnwindSafe, catch_unwind};

use proofmill_pipeline::json::escaped;

use crate::{Group, Input, Outcome, Strategy};

/// In characters. The message is stored with each input.
const LONGEST_MESSAGE: usize = 300;

pub(super) struct Guarded<S>(pub S);

impl<S: Strategy> Strategy for Guarded<S> {
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        catch_panic(|| self.0.routing_key(input)).flatten()
    }

    fn judge(&self, group: &Group) -> Outcome {
        match catch_panic(|| self.0.judge(group)) {
            // It would look like work, and change nothing.
            Ok(Outcome::Skip(inputs, reason)) if inputs.is_empty() => Outcome::InProgress(
                group.waiting_for(format!("its strategy, which skipped no input: {reason}")),
            ),
            Ok(outcome) => outcome,
            Err(reason) => Outcome::skip(group.inputs(), reason),
        }
    }
}

/// Turns a panic into a reason. A strategy keeps no state that it could leave half changed.
pub(super) fn catch_panic<T>(call: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        let message: String = message.chars().take(LONGEST_MESSAGE).collect();
        format!("the strategy panicked: {}", escaped(&message))
    })
}
