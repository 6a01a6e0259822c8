//! Provers that stay between tasks: Composer workers and `resident` commands alike.

mod channel;
mod worker;

use proofmill_pipeline::task::Failure;
use proofmill_sandbox::Command;

use self::channel::{Channel, Fault};
pub use self::worker::Worker;
use self::worker::{Served, until_ended};
use crate::process::{Launch, failure_to_start};
use crate::{Execution, Stuck, WorkerId};

/// Starts a worker and gives it the request. The error is an attempt that ended before it was ready.
pub(crate) async fn start(
    launch: &Launch<'_>,
    id: WorkerId,
) -> Result<Execution<Worker>, Execution<Worker>> {
    let command = launch.launcher.prover(launch.stage).map_err(Execution::cannot_start)?;
    let sandbox = launch.sandbox(&command).await?;
    let mut running = launch.spawn(sandbox, Command { channel: true, ..command }).await?;
    let Some(mut channel) = running.process.take_channel().map(Channel::new) else {
        return Err(running.end(Failure::Start("it was given no channel".into()).into()).await);
    };

    let greeting = until_ended(&running.process, channel.greeting());
    let late = |limit| {
        Failure::Start(format!("it was not ready within the `startup_timeout` of {limit:?}"))
    };
    let result = match launch.within(Some(launch.stage.startup_timeout), late, greeting).await {
        Ok((Ok(()), _)) => {
            let worker = Worker::new(id, launch, running, channel);
            return Ok(worker.serve(launch).await.attempt);
        }
        Ok((Err(Fault::Closed { .. }), Some(ending))) => failure_to_start(ending, "it").into(),
        Ok((Err(Fault::Closed { .. }), None)) => {
            Failure::Start("it closed descriptor 3 with no greeting".into()).into()
        }
        Ok((Err(Fault::Garbled(why)), _)) => Failure::Start(why).into(),
        Ok((Err(Fault::Local(failure)), _)) => failure.into(),
        Err(interrupted) => interrupted,
    };
    Err(running.end(result).await)
}

/// Gives a warm worker the request.
///
/// The error says that the worker had broken while idle, which is no fault of this task's. It has
/// been ended, bar any processes that the error holds.
pub(crate) async fn reuse(
    launch: &Launch<'_>,
    worker: Worker,
) -> Result<Execution<Worker>, Option<Stuck>> {
    let stage = &launch.stage.name;
    if worker.has_stray_bytes() {
        tracing::warn!(stage, "replacing a prover that wrote to descriptor 3 while it was idle");
        return Err(worker.stop().await.err());
    }
    match worker.serve(launch).await {
        Served { attempt, began: true } => Ok(attempt),
        Served { attempt, began: false } => {
            tracing::warn!(stage, log = ?attempt.log, "replacing a prover that ended while idle");
            Err(attempt.stuck)
        }
    }
}
