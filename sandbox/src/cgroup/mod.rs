//! Control groups, on v2 and on v1 or hybrid hosts.
//!
//! Everything happens below the cgroup that the agent started in:
//!
//! ```text
//! proofmill-agent/            v2 only: the agent itself, since an inner cgroup may hold no process
//! proofmill-IDENTITY-RUN/     a `Tree`: one run of one agent
//!     box-NAME/               a `Group`: one sandbox
//!     shared-ID/              v1 only: the devices or the NUMA placement of several sandboxes
//! ```

mod bpf;
mod delegation;
mod group;
mod limits;
mod locate;
mod placement;
mod shared;
mod tree;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

pub(crate) use group::{Allowance, Group};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
pub(crate) use placement::{cores_of, first_numa_node};
use serde::{Deserialize, Serialize};
pub(crate) use tree::Tree;

use crate::error::{Context, or_gone};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Controller {
    Memory,
    Cpu,
    CpuAccount,
    Pids,
    Cpuset,
    Devices,
}

impl Controller {
    const ALL: [Self; 6] =
        [Self::Memory, Self::Cpu, Self::CpuAccount, Self::Pids, Self::Cpuset, Self::Devices];

    fn name(self) -> &'static str {
        match self {
            Self::Memory => "memory",
            Self::Cpu => "cpu",
            Self::CpuAccount => "cpuacct",
            Self::Pids => "pids",
            Self::Cpuset => "cpuset",
            Self::Devices => "devices",
        }
    }

    /// Whether every v2 cgroup does this job without being asked.
    fn is_built_into_v2(self) -> bool {
        matches!(self, Self::CpuAccount | Self::Devices)
    }
}

/// A cgroup in one hierarchy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) folder: PathBuf,
    pub(crate) v2: bool,
}

impl Place {
    /// Makes a cgroup below this one, unless another controller of the hierarchy already has.
    fn create(&self, name: impl AsRef<Path>) -> io::Result<Self> {
        let folder = self.folder.join(name);
        match fs::create_dir(&folder) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                Err(error).doing(format_args!("make a cgroup in {}", self.folder.display()))
            }
            _ => Ok(Self { folder, v2: self.v2 }),
        }
    }

    fn has(&self, file: &str) -> bool {
        self.folder.join(file).exists()
    }

    fn read(&self, file: &str) -> io::Result<String> {
        let path = self.folder.join(file);
        let text = fs::read_to_string(&path).doing(format_args!("read {}", path.display()))?;
        Ok(text.trim().to_owned())
    }

    fn write(&self, file: &str, value: &str) -> io::Result<()> {
        let path = self.folder.join(file);
        write_existing(&path, value).doing(format_args!("write {value} to {}", path.display()))
    }

    /// Makes a cgroups-rs controller for exactly this folder, and calls a setter on it.
    fn set<C>(
        &self,
        what: &str,
        controller: fn(PathBuf, PathBuf, bool) -> C,
        setter: impl FnOnce(C) -> cgroups_rs::fs::error::Result<()>,
    ) -> io::Result<()> {
        setter(controller(self.folder.clone(), self.folder.clone(), self.v2))
            .map_err(io::Error::other)
            .doing(format_args!("set the {what} of {}", self.folder.display()))
    }

    /// Checks that the kernel holds the value that it was given.
    fn confirm(&self, file: &str, wanted: impl ToString) -> io::Result<()> {
        let (found, wanted) = (self.read(file)?, wanted.to_string());
        if found == wanted {
            return Ok(());
        }
        let path = self.folder.join(file);
        Err(io::Error::other(format!("{} holds {found}, not {wanted}", path.display())))
    }
}

fn write_existing(path: &Path, value: &str) -> io::Result<()> {
    io::Write::write_all(&mut fs::File::options().write(true).open(path)?, value.as_bytes())
}

/// Sends SIGKILL to all in a cgroup, and tells whether there were any.
fn kill(folder: &Path) -> bool {
    // A cgroup that cannot be read has been removed, which only an empty one can be.
    let members = fs::read_to_string(folder.join("cgroup.procs")).unwrap_or_default();
    // v1 has no `cgroup.kill`, nor has v2 before Linux 5.14.
    if !members.is_empty() && write_existing(&folder.join("cgroup.kill"), "1").is_err() {
        // A process of another PID namespace is listed as 0, which would mean our own group.
        for pid in members.lines().filter_map(|pid| pid.parse().ok()).filter(|&pid| pid > 0) {
            _ = nix::sys::signal::kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
    !members.is_empty()
}

/// Kills all that is in or below a cgroup, and removes it.
pub(crate) fn destroy(folder: &Path, time_limit: Duration) -> io::Result<()> {
    let started = Instant::now();
    loop {
        match try_destroy(folder) {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy
                    && started.elapsed() < time_limit =>
            {
                thread::sleep(Duration::from_millis(1).max(started.elapsed() / 8));
            }
            done => return done.doing(format_args!("remove the cgroup {}", folder.display())),
        }
    }
}

fn try_destroy(folder: &Path) -> io::Result<()> {
    // ENODEV: another process is removing it at this moment.
    let remove = || match fs::remove_dir(folder) {
        Err(error) if error.raw_os_error() == Some(nix::libc::ENODEV) => Ok(()),
        removed => or_gone(removed),
    };
    if remove().is_ok() {
        return Ok(());
    }
    kill(folder);
    let entries = folder.read_dir().into_iter().flatten().flatten();
    for below in entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())) {
        // A failure here shows as the failure to remove the parent.
        _ = try_destroy(&below.path());
    }
    remove()
}
