//! The init's watch over a running sandbox, until its last process is gone.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::{SigSet, Signal, kill, killpg};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::time::TimeValLike;
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::{Pid, getpgid, getpid};

use super::wire::{self, InitConfig, Reach, Report};
use crate::{Exit, Usage};

/// How often SIGKILL is repeated, for processes that were adopted since.
const KILL_AGAIN_MILLIS: u8 = 50;

struct Children {
    first: Pid,
    reach: Reach,
    exit: Option<Exit>,
}

pub(super) fn watch(first: Pid, config: &InitConfig, mut control: &UnixStream) -> io::Result<()> {
    let deaths = SignalFd::with_flags(&SigSet::from(Signal::SIGCHLD), SfdFlags::SFD_NONBLOCK)?;
    let lifeline = io::stdout();
    let mut children = Children { first, reach: config.isolation.reach, exit: None };

    // After SIGTERM, a shell often ends at once, while the prover that it started uses the grace.
    let mut in_grace = false;
    while children.reap().is_none() && (children.exit.is_none() || in_grace) {
        let watched = [deaths.as_fd(), control.as_fd(), lifeline.as_fd()];
        let mut watched = watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        poll(&mut watched, PollTimeout::NONE)?;
        let [_, ordered, cut] = watched.map(|fd| fd.any().unwrap_or(true));
        if cut || (ordered && !matches!(control.read(&mut [0]), Ok(1))) {
            break;
        }
        if ordered && !std::mem::replace(&mut in_grace, true) {
            children.signal(Signal::SIGTERM);
        }
        deaths.read_signal()?;
    }

    let mut since = Some(Instant::now());
    let exit = loop {
        if let Some(exit) = children.reap() {
            break exit;
        }
        children.signal(Signal::SIGKILL);
        if since.take_if(|since| since.elapsed() > config.kill_timeout).is_some() {
            // Even with no agent to hear of it, the killing goes on.
            _ = wire::send(control, &Report::Stuck);
        }
        poll(&mut [PollFd::new(deaths.as_fd(), PollFlags::POLLIN)], KILL_AGAIN_MILLIS)?;
        deaths.read_signal()?;
    };

    let used = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    let micros = (used.user_time() + used.system_time()).num_microseconds();
    let usage = Usage {
        peak_memory: Some(used.max_rss() as u64 * 1024),
        cpu_time: Some(Duration::from_micros(micros as u64)),
    };
    wire::send(control, &Report::Gone(exit, usage))
}

impl Children {
    /// Collects the dead. Once none is left, returns how the first process ended.
    fn reap(&mut self) -> Option<Exit> {
        let mut status = 0;
        // SAFETY: the pointer is to a live integer. nix's wrapper loses real-time signals.
        while let pid @ 1.. = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
            if pid == self.first.as_raw() {
                let status = ExitStatus::from_raw(status);
                self.exit = status.code().map(Exit::Code).or(status.signal().map(Exit::Signal));
            }
        }
        let whom = if self.reach == Reach::Group { Id::PGid(self.first) } else { Id::All };
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        self.exit.filter(|_| waitid(whom, peek) == Err(Errno::ECHILD))
    }

    /// A failure means that the process has just ended, or shows later as one that is stuck.
    fn signal(&self, signal: Signal) {
        if self.reach == Reach::Namespace {
            _ = kill(Pid::from_raw(-1), signal);
            return;
        }
        // Until it has started its session, the first process has no group of its own.
        if killpg(self.first, signal).is_err() && self.exit.is_none() {
            _ = kill(self.first, signal);
        }
        if self.reach == Reach::Descendants {
            for child in children().filter(|&child| getpgid(Some(child)) != Ok(self.first)) {
                _ = kill(child, signal);
            }
        }
    }
}

/// The ids of this process's children, which nobody else can take until it reaps them.
fn children() -> impl Iterator<Item = Pid> {
    let this = getpid().to_string();
    std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(move |entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = std::fs::read(entry.path().join("stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let parent = stat.rsplit_once(") ")?.1.split(' ').nth(1)?;
        (parent == this).then(|| Pid::from_raw(pid))
    })
}
