//! A started process, and the account of its present attempt.

use std::time::{Duration, Instant};

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{Account, Failure};
use proofmill_sandbox::{self as sandbox, Exit, Process, Scratch};

use crate::limits::tail;
use crate::{Attempt, Outcome, Peephole, Stuck};

/// How a process ended by itself.
pub(crate) type Ending = Result<sandbox::Outcome, sandbox::Stuck>;

#[derive(Debug)]
pub(crate) struct Running {
    pub process: Process,
    pub scratch: Scratch,
    pub kill_grace: Duration,
    peephole: Peephole,
    since: Instant,
    cpu_before: Option<Duration>,
}

impl Running {
    pub(super) fn new(
        process: Process,
        scratch: Scratch,
        kill_grace: Duration,
        peephole: Peephole,
    ) -> Self {
        peephole.open(process.tap());
        let (since, cpu_before) = (Instant::now(), Some(Duration::ZERO));
        Self { process, scratch, kill_grace, peephole, since, cpu_before }
    }

    /// Leaves the time spent so far out of the account, as a resident prover begins a task.
    pub(crate) fn begin_task(&mut self, peephole: Peephole) {
        peephole.open(self.process.tap());
        self.peephole = peephole;
        self.since = Instant::now();
        self.cpu_before = self.process.usage().cpu_time;
    }

    /// The attempt as it stands now.
    pub(crate) fn attempt(&self, outcome: Outcome) -> Attempt {
        let (usage, said) = (self.process.usage(), self.process.tail());
        let cpu_time = usage.cpu_time.zip(self.cpu_before);
        let account = Account {
            elapsed: self.since.elapsed(),
            peak_memory: usage.peak_memory,
            cpu_time: cpu_time.map(|(now, before)| now.saturating_sub(before)),
            output_tail: tail(&said),
        };
        self.peephole.close(said);
        let log = Some(self.process.log_path().to_owned());
        Attempt { account, log, ..Attempt::unstarted(outcome) }
    }

    /// Ends whatever still runs, and then takes the account, last words included.
    pub(crate) async fn end(self, outcome: Outcome) -> Attempt {
        let stopped = self.process.stop(self.kill_grace).await;
        let attempt = self.attempt(outcome);
        Attempt { stuck: stopped.err().map(|_| Stuck(Box::new(self.process))), ..attempt }
    }
}

/// `None` for a clean exit. A helper killed for memory fails a prover even if that exits with 0.
pub(crate) fn failure_of(ending: Ending, stage: &Stage) -> Option<Outcome> {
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
    Some(Outcome::Failed { failure, retry })
}

/// Says how a process ended that never reached a task. `who` is the subject of the sentence.
pub(crate) fn failure_to_start(ending: Ending, who: &str) -> Failure {
    Failure::Start(match ending {
        Err(stuck) => format!("{who} ended, and {stuck}"),
        Ok(ended) if ended.out_of_memory => format!("{who} ran out of memory"),
        Ok(ended) => format!("{who} ended with {}", ended.exit),
    })
}
