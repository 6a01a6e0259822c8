//! The headers in which a client says how its task is to be done. None is taken on trust.

use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{Id, Trace};
use proofmill_store::{IngressMessage, Kind};

use crate::{Submission, Topology};

const HARDWARE: &str = "Proofmill-Hardware";
const AGAIN: &str = "Proofmill-Again";

/// What a message's headers ask for.
#[derive(Clone)]
pub(crate) struct SubmitHeaders {
    pub class: Option<String>,
    /// The round and the position of a task that must not count as a duplicate.
    pub again: Option<(Id, u64)>,
    pub trace: Option<Trace>,
}

impl SubmitHeaders {
    /// Those of a submission's first task.
    pub(crate) fn of(submission: &Submission, new_round: impl FnOnce() -> Id) -> Self {
        let again = submission.again.then(|| (new_round(), 0));
        Self { class: submission.hardware.clone(), again, trace: submission.trace }
    }

    /// Gives these, and becomes those of the next task.
    pub(crate) fn advance(&mut self) -> Self {
        let again = self.again.map(|(round, position)| (round, position + 1));
        Self { again: std::mem::replace(&mut self.again, again), ..self.clone() }
    }

    pub(crate) fn write(self) -> Vec<(&'static str, String)> {
        let again = self.again.map(|(round, position)| format!("{round} {position}"));
        let all =
            [(HARDWARE, self.class), (AGAIN, again), (Trace::HEADER, self.trace.map(String::from))];
        all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    pub(crate) fn read(
        message: &IngressMessage,
        pipeline: &Pipeline,
        topology: &Topology,
    ) -> Result<Self, String> {
        let class = message.header(HARDWARE);
        if let Some(class) = class {
            check_class(pipeline, class).map_err(|fault| format!("{HARDWARE}: {fault}"))?;
            let mut readers = topology.table.readers(&message.queue);
            if !topology.is_open() && !readers.any(|route| route.kind() == Kind::Task) {
                return Err(format!("{HARDWARE} has no effect, as no stage reads this queue"));
            }
        }
        let again = message.header(AGAIN).map(|value| {
            again(&message.queue, value)
                .ok_or_else(|| format!("{AGAIN} must be a word, a space and a number"))
        });
        // The standard has a bad trace context ignored, and it is no reason to withhold a proof.
        let trace = message.header(Trace::HEADER).and_then(|value| {
            value.parse().inspect_err(|fault| tracing::warn!("a task goes untraced: {fault}")).ok()
        });
        Ok(Self { trace, class: class.map(str::to_owned), again: again.transpose()? })
    }
}

/// The round is hashed, so that a client cannot choose the id of a record.
fn again(queue: &str, value: &str) -> Option<(Id, u64)> {
    let (round, position) = value.split_once(' ')?;
    Some((Id::named("submitted again").with(queue).with(round), position.parse().ok()?))
}

/// Checks that a task of `pipeline` may ask for the hardware class `class`.
pub fn check_class(pipeline: &Pipeline, class: &str) -> Result<(), String> {
    let known: Vec<_> =
        pipeline.classes.keys().chain(&pipeline.host_classes).map(String::as_str).collect();
    let (shown, names) = (printable(class), known.join(", "));
    let fault = format!("there is no hardware class `{shown}`: use one of {names}");
    if known.contains(&class) { Ok(()) } else { Err(fault) }
}
