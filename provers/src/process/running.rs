//! A started process, and what its present attempt has used.

use std::time::{Duration, Instant};

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{AttemptResult, Failure, ResourceUsage};
use proofmill_sandbox::{Exit, ExitReport, Process, Sandbox, Scratch};

use crate::{Execution, LogTail, Output, Stuck, limits};

/// How a process ended by itself.
pub(crate) type ProcessEnd = Result<ExitReport, proofmill_sandbox::Stuck>;

#[derive(Debug)]
pub(crate) struct Running {
    pub process: Process,
    pub scratch: Scratch,
    pub kill_grace: Duration,
    log_tail: LogTail,
    since: Instant,
    cpu_before: Option<Duration>,
}

impl Running {
    pub(super) fn new(process: Process, sandbox: &Sandbox, stage: &Stage, tail: &LogTail) -> Self {
        tail.open(process.tap());
        let (since, cpu_before) = (Instant::now(), Some(Duration::ZERO));
        let (scratch, kill_grace) = (sandbox.scratch().clone(), stage.kill_grace);
        Self { process, scratch, kill_grace, log_tail: tail.clone(), since, cpu_before }
    }

    /// Leaves the time spent so far out of the usage, as a resident prover begins a task.
    pub(crate) fn begin_task(&mut self, log_tail: LogTail) {
        log_tail.open(self.process.tap());
        self.log_tail = log_tail;
        self.since = Instant::now();
        self.cpu_before = self.process.usage().cpu_time;
    }

    /// The attempt as it stands now.
    pub(crate) fn attempt<W>(&self, result: AttemptResult<Output>) -> Execution<W> {
        let (used, said) = (self.process.usage(), self.process.tail());
        let cpu_time = used.cpu_time.zip(self.cpu_before);
        let usage = ResourceUsage {
            elapsed: self.since.elapsed(),
            peak_memory: used.peak_memory,
            cpu_time: cpu_time.map(|(now, before)| now.saturating_sub(before)),
            output_tail: limits::tail(&said),
        };
        self.log_tail.close(said);
        let log = Some(self.process.log_path().to_owned());
        Execution { usage, log, ..Execution::unstarted(result) }
    }

    /// Ends whatever still runs, and then takes the usage, with the last of the output.
    pub(crate) async fn end<W>(self, result: AttemptResult<Output>) -> Execution<W> {
        let stopped = self.process.stop(self.kill_grace).await;
        let attempt = self.attempt(result);
        Execution { stuck: stopped.err().map(|_| Stuck(Box::new(self.process))), ..attempt }
    }
}

/// `None` for a clean exit. A helper killed for memory fails a prover even if that exits with 0.
pub(crate) fn failure_of(ending: ProcessEnd, stage: &Stage) -> Option<AttemptResult<Output>> {
    let failure = match ending {
        Err(stuck) => Failure::Reported(stuck.to_string()),
        Ok(ended) if ended.out_of_memory => Failure::OutOfMemory,
        Ok(ended) => match ended.exit {
            Exit::Code(0) => return None,
            Exit::Code(code) => Failure::Exit(code),
            Exit::Signal(signal) => Failure::Signal(signal),
        },
    };
    let retry =
        !matches!(failure, Failure::Exit(code) if stage.no_retry_exit_codes.contains(&code));
    Some(AttemptResult::Failed { failure, retry })
}

/// Says how a process ended that never reached a task. `who` is the subject of the sentence.
pub(crate) fn failure_to_start(ending: ProcessEnd, who: &str) -> Failure {
    Failure::Start(match ending {
        Err(stuck) => format!("{who} ended, and {stuck}"),
        Ok(ended) if ended.out_of_memory => format!("{who} ran out of memory"),
        Ok(ended) => format!("{who} ended with {}", ended.exit),
    })
}
