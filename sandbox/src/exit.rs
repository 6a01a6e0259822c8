//! How a process ended, and what it used.

use std::fmt;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

/// How the first process of a sandbox ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    /// It exited with this code.
    Code(i32),
    /// This signal killed it.
    Signal(i32),
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Code(code) => write!(f, "exit code {code}"),
            Self::Signal(number) => match Signal::try_from(number) {
                Ok(name) => write!(f, "signal {number} ({name})"),
                Err(_) => write!(f, "signal {number}"),
            },
        }
    }
}

/// What a sandbox's processes have used since it started. `None` is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Bytes: the cgroup's peak, page cache included, or else that of the largest process.
    pub peak_memory: Option<u64>,
    /// User and system time together.
    pub cpu_time: Option<Duration>,
}

/// How a sandbox ended, once its processes are all gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExitReport {
    /// How the first process ended.
    pub exit: Exit,
    /// Whether the kernel killed any of its processes for lack of memory.
    pub out_of_memory: bool,
    /// What they used. Both figures are known unless the sandbox's init was killed.
    pub usage: Usage,
}

/// Processes outlast SIGKILL, as when a GPU falls off the bus.
/// [`Process::gone`](crate::Process::gone) awaits their end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("its processes outlast SIGKILL, so they are stuck in the kernel or a driver")]
pub struct Stuck;
