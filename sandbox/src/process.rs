//! A running process, from its start until all its descendants are gone.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream as StdUnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::socket::{MsgFlags, send};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::net::UnixStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::error::Context;
use crate::exit::{Exit, ExitReport, Stuck, Usage};
use crate::helper::wire::{self, Report};
use crate::output::Output;
use crate::setup::Resources;

/// How often a cgroup is looked at, where the kernel does not act by itself.
const CGROUP_POLL: Duration = Duration::from_millis(200);

type Reports = Lines<BufReader<UnixStream>>;

/// Reads a process's output from elsewhere.
#[derive(Debug)]
pub struct OutputTap(Arc<Output>);

impl OutputTap {
    /// As [`Process::tail`].
    pub fn tail(&self) -> String {
        self.0.tail()
    }
}

#[derive(Clone, Copy, Debug)]
enum State {
    Running,
    Stuck,
    Ended(ExitReport),
}

/// A process and all its descendants. Dropping it kills them.
#[derive(Debug)]
pub struct Process {
    resources: Arc<Resources>,
    control: StdUnixStream,
    state: watch::Receiver<State>,
    output: Arc<Output>,
    channel: Option<UnixStream>,
}

impl Process {
    pub(crate) fn supervise(
        resources: Arc<Resources>,
        control: StdUnixStream,
        output: OwnedFd,
        channel: Option<StdUnixStream>,
    ) -> io::Result<Self> {
        let reports = into_async(control.try_clone().doing("copy the init's socket")?)?;
        let channel = channel.map(into_async).transpose()?;
        let output = Arc::new(Output::new(output, resources.state.logs.start())?);
        let (states, state) = watch::channel(State::Running);
        let (followed, recorded) = (resources.clone(), output.clone());
        tokio::spawn(async move {
            let mut reports = BufReader::new(reports).lines();
            let report = recorded.record_during(follow(&followed, &mut reports, &states)).await;
            states.send_replace(State::Ended(report));
            if matches!(next_report(&mut reports).await, Some(Report::Released)) {
                followed.released.store(true, Ordering::SeqCst);
            }
        });
        Ok(Self { resources, control, state, output, channel })
    }

    /// The other end of the process's descriptor 3, once, if its command asked for a channel.
    pub fn take_channel(&mut self) -> Option<UnixStream> {
        self.channel.take()
    }

    /// Waits until the first process has ended, and the rest are killed and gone. Cancel-safe.
    pub async fn wait(&self) -> Result<ExitReport, Stuck> {
        let mut state = self.state.clone();
        match state.wait_for(|state| !matches!(state, State::Running)).await.as_deref() {
            Ok(State::Ended(report)) => Ok(*report),
            _ => Err(Stuck),
        }
    }

    /// Sends SIGTERM to every process, kills those left after `grace`, and waits until all are gone.
    pub async fn stop(&self, grace: Duration) -> Result<ExitReport, Stuck> {
        // This fails only if the init has ended or is killing already.
        _ = send(self.control.as_raw_fd(), &[wire::TERMINATE], MsgFlags::MSG_NOSIGNAL);
        if let Ok(ended) = timeout(grace, self.wait()).await {
            return ended;
        }
        self.kill();
        timeout(self.resources.state.config.kill_timeout, self.wait()).await.unwrap_or(Err(Stuck))
    }

    /// Like [`wait`](Self::wait), but goes on waiting for processes that are [`Stuck`].
    pub async fn gone(&self) -> ExitReport {
        let mut state = self.state.clone();
        let last = state.wait_for(|state| matches!(state, State::Ended(_))).await.map(|it| *it);
        match last {
            Ok(State::Ended(report)) => report,
            // The runtime is shutting down, and nobody will learn of the end.
            _ => std::future::pending().await,
        }
    }

    /// What has been used so far. While the process runs, only a cgroup can tell.
    pub fn usage(&self) -> Usage {
        match *self.state.borrow() {
            State::Ended(report) => report.usage,
            _ => self.resources.group.usage(),
        }
    }

    /// The last 8 KiB of standard output and error, up to this moment.
    pub fn tail(&self) -> String {
        self.output.tail()
    }

    /// A way to read the tail that does not borrow the process.
    pub fn tap(&self) -> OutputTap {
        OutputTap(self.output.clone())
    }

    /// Empties the tail, as between the tasks of a resident prover. The log keeps everything.
    pub fn reset_tail(&self) {
        self.output.reset_tail();
    }

    /// The log of standard output and error. The file is made when there is something to write.
    pub fn log_path(&self) -> &Path {
        &self.output.log_path
    }

    /// The init takes the end of its orders as the order to kill.
    fn kill(&self) {
        // This fails only if the init has ended.
        _ = self.control.shutdown(Shutdown::Write);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub(crate) fn into_async(socket: StdUnixStream) -> io::Result<UnixStream> {
    socket.set_nonblocking(true).and_then(|()| UnixStream::from_std(socket)).doing("watch a socket")
}

/// `None` once the init has ended. Cancel-safe.
async fn next_report(reports: &mut Reports) -> Option<Report> {
    serde_json::from_str(&reports.next_line().await.ok()??).ok()
}

/// Follows the init's reports until every process is gone.
async fn follow(
    resources: &Resources,
    reports: &mut Reports,
    state: &watch::Sender<State>,
) -> ExitReport {
    let group = &resources.group;
    let (exit, counted) = loop {
        let Ok(report) = timeout(CGROUP_POLL, next_report(reports)).await else {
            // cgroup v1 kills one process for lack of memory, and the rest may wait for it for ever.
            if group.ran_out_of_memory() {
                group.kill();
            }
            continue;
        };
        match report {
            Some(Report::Stuck) => _ = state.send_replace(State::Stuck),
            Some(Report::Gone(exit, usage)) => break (exit, usage),
            Some(Report::Released) | None => {
                tracing::warn!("a sandbox's init was killed, and its prover with it");
                let since = tokio::time::Instant::now();
                while group.kill() {
                    if since.elapsed() > resources.state.config.kill_timeout {
                        state.send_replace(State::Stuck);
                    }
                    sleep(CGROUP_POLL).await;
                }
                break (Exit::Signal(Signal::SIGKILL as i32), Usage::default());
            }
        }
    };
    let measured = group.usage();
    let usage = Usage {
        peak_memory: measured.peak_memory.or(counted.peak_memory),
        cpu_time: measured.cpu_time.or(counted.cpu_time),
    };
    ExitReport { exit, out_of_memory: group.ran_out_of_memory(), usage }
}
