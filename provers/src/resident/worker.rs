//! A resident prover that is ready, and its way through one task.

use std::time::Duration;

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{AttemptResult, Failure};
use proofmill_sandbox::Process;
use tokio::time::timeout;

use super::channel::{Answer, Channel, Fault};
use crate::attachment::{self, INCOMING, OUTGOING};
use crate::data::blocking;
use crate::process::{Launch, ProcessEnd, Running, failure_of};
use crate::protocol::Request;
use crate::{Attachments, Execution, Output, Placement, ProofRequest, Stuck, WorkerId};

/// How long a process and its channel may outlast each other.
const LINGER: Duration = Duration::from_secs(5);

/// How long an idle worker has to exit by itself once its channel is closed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// A resident prover between tasks. Dropping it kills it, with no grace and no wait.
#[derive(Debug)]
pub struct Worker(Box<Warm>);

#[derive(Debug)]
struct Warm {
    id: WorkerId,
    placement: Placement,
    running: Running,
    channel: Channel,
    served: u32,
}

pub(super) struct Served {
    pub attempt: Execution<Worker>,
    /// False if the worker ended before it had read the task.
    pub began: bool,
}

impl Worker {
    pub(super) fn new(id: WorkerId, launch: &Launch, running: Running, channel: Channel) -> Self {
        let placement = launch.placement.clone();
        Self(Box::new(Warm { id, placement, running, channel, served: 0 }))
    }

    /// The identity of the stages that it can serve.
    pub fn id(&self) -> WorkerId {
        self.0.id
    }

    /// Whether it can serve this stage on this hardware.
    pub fn suits(&self, stage: &Stage, placement: &Placement) -> bool {
        WorkerId::of(stage) == Some(self.0.id) && placement.in_pci_order() == self.0.placement
    }

    /// Closes its channel, signals it if it stays, and waits until all its processes are gone.
    pub async fn stop(self) -> Result<(), Stuck> {
        let Warm { running: Running { process, kill_grace, .. }, channel, .. } = *self.0;
        drop(channel);
        let ended = match timeout(EXIT_TIMEOUT.min(kill_grace), process.wait()).await {
            Ok(ended) => ended,
            Err(_) => process.stop(kill_grace).await,
        };
        ended.map(drop).map_err(|_| Stuck(Box::new(process)))
    }

    pub(super) fn has_stray_bytes(&self) -> bool {
        self.0.channel.has_stray_bytes()
    }

    pub(super) async fn serve(mut self, launch: &Launch<'_>) -> Served {
        let line = match launch.prepare(self.lay_out(launch)).await {
            Ok(line) => line,
            // A copy may still be under way in the scratch folder.
            Err(attempt) => {
                let attempt = Execution { stuck: self.stop().await.err(), ..attempt };
                return Served { attempt, began: true };
            }
        };
        let Warm { running, channel, .. } = &mut *self.0;
        running.kill_grace = launch.stage.kill_grace;
        running.begin_task(launch.launcher.log_tail.clone());
        let exchange = channel.exchange(&line, &launch.request.input, &running.scratch);
        let exchange = until_ended(&running.process, exchange);
        let mut began = true;
        let result = match launch.within(launch.stage.timeout, Failure::Timeout, exchange).await {
            Ok((Ok(answer), _)) => {
                return Served { attempt: self.conclude(launch, answer).await, began };
            }
            Ok((Err(Fault::Closed { unread }), ending)) => {
                began = !unread;
                let mute = "the prover exited or closed descriptor 3 with no whole reply";
                let failed = ending.and_then(|ending| failure_of(ending, launch.stage));
                failed.unwrap_or_else(|| Failure::BadOutput(mute.into()).into())
            }
            Ok((Err(Fault::Garbled(why)), _)) => Failure::BadOutput(why).into(),
            Ok((Err(Fault::Local(failure)), _)) => failure.into(),
            Err(interrupted) => interrupted,
        };
        Served { attempt: self.0.running.end(result).await, began }
    }

    /// Most tasks have none either way, and then the folders stay as they are.
    fn has_files(&self, request: &ProofRequest) -> bool {
        !(request.attachments.is_empty() && self.0.running.scratch.is_empty_folder(OUTGOING))
    }

    async fn lay_out(&self, launch: &Launch<'_>) -> std::io::Result<Request> {
        let request = &launch.request;
        if self.has_files(request) {
            let (scratch, laid) = (self.0.running.scratch.clone(), request.clone());
            let lay_out = move || {
                // The last task left them empty, but the worker may have written to them since.
                if !(scratch.is_empty_folder(INCOMING) && scratch.is_empty_folder(OUTGOING)) {
                    attachment::clear(&scratch)?;
                }
                attachment::lay_out(&scratch, &laid.attachments)
            };
            blocking(lay_out).await?;
        }
        let folder = self.0.running.scratch.path();
        let names = request.attachments.keys().map(|name| name.as_str());
        let paths = names.map(|name| (name.into(), folder.join(INCOMING).join(name)));
        Ok(Request {
            task: request.task.clone(),
            block: request.block,
            attempt: request.attempt,
            traceparent: launch.traceparent.clone(),
            attachments: paths.collect(),
            attach_to: folder.join(OUTGOING),
            size: request.input.size()?,
        })
    }

    /// Turns an answer into an attempt, and keeps the worker if it may serve again.
    async fn conclude(mut self, launch: &Launch<'_>, answer: Answer) -> Execution<Worker> {
        let Launch { stage, request, .. } = launch;
        let Answer { result, permanent, retire } = answer;
        let (attachments, cleared) = if self.has_files(request) {
            let scratch = self.0.running.scratch.clone();
            let tidy = move || Ok((attachment::collect(&scratch), attachment::clear(&scratch)));
            blocking(tidy).await.unwrap_or_else(|error| (Err(error.kind().into()), Err(error)))
        } else {
            (Ok(Attachments::new()), Ok(()))
        };
        let retry = !permanent;
        let result = match (result, attachments) {
            (Err(why), _) => AttemptResult::Failed { failure: Failure::Reported(why), retry },
            (Ok(_), Err(why)) => Failure::BadOutput(why.to_string()).into(),
            (Ok(payload), Ok(attachments)) => {
                AttemptResult::Proved(Output { payload, attachments })
            }
        };
        if let Err(error) = &cleared {
            tracing::warn!(stage = stage.name, %error, "replacing a prover whose files remain");
        }

        let attempt = self.0.running.attempt(result);
        self.0.running.process.reset_tail();
        self.0.served = self.0.served.saturating_add(1);
        let used_up = stage.recycle_after.is_some_and(|limit| self.0.served >= limit.get());
        if retire || used_up || cleared.is_err() {
            Execution { stuck: self.stop().await.err(), ..attempt }
        } else {
            Execution { warm: Some(self), ..attempt }
        }
    }
}

/// Awaits a talk with a worker and, if its channel closes, how the worker ended.
///
/// The two come in either order: an answer may be waiting when the worker has exited, and a
/// crashing worker may close its channel well before it has an exit code.
pub(super) async fn until_ended<T>(
    process: &Process,
    talk: impl Future<Output = Result<T, Fault>>,
) -> (Result<T, Fault>, Option<ProcessEnd>) {
    let mut talk = std::pin::pin!(talk);
    tokio::select! {
        biased;
        said = &mut talk => match said {
            Err(Fault::Closed { .. }) => (said, timeout(LINGER, process.wait()).await.ok()),
            said => (said, None),
        },
        ending = process.wait() => {
            // A process that is stuck, or has escaped, still holds the channel open.
            let said = timeout(LINGER, talk).await;
            (said.unwrap_or(Err(Fault::Closed { unread: false })), Some(ending))
        }
    }
}
