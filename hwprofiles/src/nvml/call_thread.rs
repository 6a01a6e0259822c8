//! A thread for calls that may never return.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{io, thread};

/// The deadline is waited out in this many steps. Time for which the whole process was frozen
/// then uses up one step, and is not blamed on the driver.
const STEPS: u32 = 10;

/// Runs one job on a thread of its own, whenever asked, and waits no longer than a deadline.
///
/// A stalled call cannot be cancelled. The job is not started again until it returns, so a card
/// that stalls for ever costs one thread.
pub(crate) struct CallThread<T> {
    requests: Sender<()>,
    answers: Receiver<T>,
    deadline: Duration,
    overdue: bool,
}

impl<T: Send + 'static> CallThread<T> {
    pub(crate) fn spawn(
        name: String,
        deadline: Duration,
        mut job: impl FnMut() -> T + Send + 'static,
    ) -> io::Result<Self> {
        let (requests, asked) = mpsc::channel();
        let (answer, answers) = mpsc::channel();
        thread::Builder::new()
            .name(name)
            .spawn(move || while asked.recv().is_ok() && answer.send(job()).is_ok() {})?;
        Ok(Self { requests, answers, deadline, overdue: false })
    }

    /// Runs the job, or says why there is no answer. While a run is overdue, this only looks
    /// whether it has ended, and hands over its late answer if so.
    pub(crate) fn ask(&mut self) -> Result<T, String> {
        let ended = || "the thread that calls the driver has ended".to_owned();
        if !self.overdue {
            self.requests.send(()).map_err(|_| ended())?;
        }
        for _ in 0..if self.overdue { 1 } else { STEPS } {
            match self.answers.recv_timeout(self.deadline / STEPS) {
                Ok(answer) => {
                    self.overdue = false;
                    return Ok(answer);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err(ended()),
            }
        }
        self.overdue = true;
        Err(format!("the driver stalled on this GPU for more than {:?}", self.deadline))
    }
}
