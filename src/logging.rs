//! Logs and the progress bars, which share standard error.
//!
//! One thread writes to it, and others only add to a queue. A reader that stalls stops no work.

mod line;
mod queue;
mod writer;

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::ProgressBar;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub(crate) use self::line::Format;
use self::line::Line;
use self::queue::Queue;

/// How long standard error may take nothing before the last lines are given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);

static QUEUE: Queue = Queue::new();

/// Writes the last lines as it is dropped.
#[must_use]
pub(crate) struct FlushGuard(());

impl Drop for FlushGuard {
    fn drop(&mut self) {
        hide_bars();
        QUEUE.flush(STALL_TIMEOUT);
    }
}

pub(crate) fn init(level: LevelFilter, format: Format) -> io::Result<FlushGuard> {
    let line = Line { format, journal: is_journal() };
    std::thread::Builder::new().name("log".into()).spawn(move || writer::run(&QUEUE, line))?;
    queue_panics_when_stalled();
    // The NATS client logs each try to reconnect. The ledger says once that it is waiting.
    let others = if level == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let filter = Targets::new().with_target("proofmill", level).with_default(others);
    let lines = tracing_subscriber::fmt::layer().event_format(line).with_writer(|| Queued);
    if tracing_subscriber::registry().with(lines.with_filter(filter)).try_init().is_err() {
        tracing::debug!("logs go to the subscriber that this program set");
    }
    Ok(FlushGuard(()))
}

/// A line for the person at the terminal, whatever the log level.
pub(crate) fn say(line: impl Display) {
    QUEUE.push(format!("{line}\n").into_bytes());
}

/// Keeps copies of these bars below the logs, if standard error is a terminal.
pub(crate) fn show_bars(bars: Vec<ProgressBar>) {
    if has_terminal() {
        QUEUE.set_bars(bars);
    }
}

pub(crate) fn hide_bars() {
    QUEUE.set_bars(Vec::new());
}

pub(crate) fn has_terminal() -> bool {
    static HAS: LazyLock<bool> =
        LazyLock::new(|| !indicatif::ProgressDrawTarget::stderr().is_hidden());
    *HAS
}

/// Runs a write to standard output. Where logs go to the same place, it follows them.
pub(crate) fn after_logs<T>(write: impl FnOnce() -> T) -> T {
    static SAME_PLACE: LazyLock<bool> = LazyLock::new(|| {
        let (stdout, stderr) = (io::stdout(), io::stderr());
        (stdout.is_terminal() && stderr.is_terminal()) || identity(stdout) == identity(stderr)
    });
    if !*SAME_PLACE {
        return write();
    }
    QUEUE.flush(STALL_TIMEOUT);
    writer::SCREEN.suspend(write)
}

/// The usual hook writes to standard error itself. It may also be the program's own, so it stays.
fn queue_panics_when_stalled() {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(
        move |panic| {
            if has_room(io::stderr()) { usual(panic) } else { say(panic) }
        },
    ));
}

fn has_room(file: impl AsFd) -> bool {
    poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(1)
}

/// The variable is inherited, also by a process whose standard error goes elsewhere.
fn is_journal() -> bool {
    std::env::var("JOURNAL_STREAM").is_ok_and(|journal| Some(journal) == identity(io::stderr()))
}

/// A file's device and inode, as systemd writes them.
fn identity(file: impl AsFd) -> Option<String> {
    let file = File::from(file.as_fd().try_clone_to_owned().ok()?).metadata().ok()?;
    Some(format!("{}:{}", file.dev(), file.ino()))
}

/// Each write is one whole event.
struct Queued;

impl Write for Queued {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        QUEUE.push(bytes.to_vec());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// It runs again in a process of its own, with a pipe for standard error.
    #[test]
    fn a_panic_does_not_wait_for_a_stalled_pipe() {
        if std::env::var_os("STALLED").is_some() {
            let _flush = init(LevelFilter::WARN, Format::Text).unwrap();
            assert!(std::thread::spawn(|| panic!("a bug")).join().is_err());
            return println!("went on");
        }
        let (_stalled, mut pipe) = io::pipe().unwrap();
        while has_room(&pipe) {
            pipe.write_all(&[0; 4096]).unwrap();
        }
        let mut child = Command::new("timeout");
        child.arg("120").arg(std::env::current_exe().unwrap()).env("STALLED", "1");
        child.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
        let ran = child.stderr(pipe).output().unwrap();
        assert!(ran.status.success() && String::from_utf8_lossy(&ran.stdout).contains("went on"));
    }
}
