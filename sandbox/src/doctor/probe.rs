//! The small provers that the doctor runs. Each fails by saying what it should not have managed.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Instant;

use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, sched_setaffinity, unshare};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::error::Context;

/// Holds a [`Probe`], and so marks a process as one.
pub(crate) const PROBE_VARIABLE: &str = "PROOFMILL_SANDBOX_PROBE";

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Probe {
    /// Fills this many bytes.
    Memory(usize),
    /// Works flat out, under a limit of a tenth of a core.
    Cpu,
    Threads(usize),
    /// Asks for every core, and may get only these. A kernel without NUMA names none.
    Cores(Option<BTreeSet<u32>>),
    Opens(Vec<PathBuf>),
    Refused(Vec<PathBuf>),
    Files {
        shown: PathBuf,
        secrets: Vec<PathBuf>,
    },
    /// Compares its PID namespace with the agent's.
    Apart(PathBuf),
    /// Calls the agent on the host's loopback.
    Connect(SocketAddr),
    Privileges,
}

pub(crate) fn perform(encoded: &str) -> io::Result<()> {
    serde_json::from_str::<Probe>(encoded)?.perform().inspect_err(|fault| eprintln!("{fault}"))
}

impl Probe {
    fn perform(self) -> io::Result<()> {
        match self {
            Self::Memory(bytes) => {
                std::hint::black_box(vec![1u8; bytes]);
                forbid(true, "use twice its memory limit")
            }
            Self::Cpu => forbid(share_of_a_core()? > 0.3, "use three times its CPU limit"),
            Self::Threads(count) => {
                let idle = || thread::sleep(std::time::Duration::MAX);
                let all_started = (0..count).all(|_| thread::Builder::new().spawn(idle).is_ok());
                forbid(all_started, "start twice its limit of threads")
            }
            Self::Cores(near) => {
                let reached = reachable_cores()?;
                forbid(near.is_some_and(|near| !reached.is_subset(&near)), "run on far cores")
            }
            Self::Opens(nodes) => nodes.iter().try_for_each(|node| {
                open_device(node).doing(format_args!("open {} in a sandbox", node.display()))
            }),
            Self::Refused(nodes) => nodes.iter().try_for_each(|node| {
                // Any other error comes from the driver, or its absence, and so from past the filter.
                let refusals = [ErrorKind::PermissionDenied, ErrorKind::NotFound];
                let refused = open_device(node).is_err_and(|e| refusals.contains(&e.kind()));
                forbid(!refused, format_args!("reach {}", node.display()))
            }),
            Self::Files { shown, secrets } => {
                shown.read_dir().doing("read a listed folder")?;
                forbid(File::create(shown.join("probe")).is_ok(), "write to a read-only folder")?;
                secrets.iter().try_for_each(|secret| {
                    forbid(File::open(secret).is_ok(), format_args!("read {}", secret.display()))
                })
            }
            Self::Apart(agents) => {
                forbid(fs::read_link("/proc/self/ns/pid")? == agents, "see the agent")?;
                forbid(fs::read_link("/proc/1/root").is_ok(), "look into its init")
            }
            Self::Connect(agent) => {
                forbid(TcpStream::connect(agent).is_ok(), "reach the host's network")?;
                let own = TcpListener::bind("127.0.0.1:0").doing("listen on loopback")?;
                TcpStream::connect(own.local_addr()?).map(drop).doing("connect over loopback")
            }
            Self::Privileges => {
                let status = fs::read_to_string("/proc/self/status")?;
                forbid(!status.contains("CapPrm:\t0000000000000000"), "keep capabilities")?;
                forbid(!status.contains("NoNewPrivs:\t1"), "gain privileges")?;
                forbid(unshare(CloneFlags::CLONE_NEWUSER).is_ok(), "make a user namespace")
            }
        }
    }
}

fn forbid(managed: bool, what: impl std::fmt::Display) -> io::Result<()> {
    if managed { Err(io::Error::other(format!("a prover could {what}"))) } else { Ok(()) }
}

fn open_device(node: &Path) -> io::Result<()> {
    File::options().read(true).write(true).open(node).map(drop)
}

fn share_of_a_core() -> io::Result<f64> {
    const WORK_MICROS: i64 = 60_000;
    let used = || {
        let usage = getrusage(UsageWho::RUSAGE_SELF)?;
        io::Result::Ok((usage.user_time() + usage.system_time()).num_microseconds())
    };
    let (started, before) = (Instant::now(), used()?);
    while used()? - before < WORK_MICROS {}
    Ok(WORK_MICROS as f64 / started.elapsed().as_micros() as f64)
}

fn reachable_cores() -> io::Result<BTreeSet<u32>> {
    let (this, mut all) = (Pid::from_raw(0), CpuSet::new());
    (0..CpuSet::count()).try_for_each(|core| all.set(core))?;
    sched_setaffinity(this, &all)?;
    let granted = sched_getaffinity(this)?;
    let cores = (0..CpuSet::count()).filter(|&core| granted.is_set(core) == Ok(true));
    Ok(cores.map(|core| core as u32).collect())
}
