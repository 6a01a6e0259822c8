//! A network namespace that serves one sandbox after another, for as long as none leaves a trace.

use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{io, thread};

use nix::sched::{CloneFlags, setns};
use nix::unistd::geteuid;

use crate::error::Context;
use crate::helper::enter_new_network;

/// Without privileges, whatever outlasts a socket takes a packet or a flow label to make. These
/// files show both, and every attempt that failed.
const RECORDS: [&str; 5] = ["dev", "snmp", "snmp6", "netstat", "ip6_flowlabel"];

#[derive(Debug)]
pub(crate) struct Network {
    namespace: File,
    as_made: State,
}

impl Network {
    pub(crate) fn create() -> io::Result<Self> {
        on_own_thread(|| {
            enter_new_network()?;
            let namespace = File::open("/proc/thread-self/ns/net");
            Ok(Self {
                namespace: namespace.doing("open a network namespace")?,
                as_made: State::read()?,
            })
        })
    }

    /// Whether it holds no socket, and has never carried a packet.
    pub(crate) fn is_as_made(&self) -> io::Result<bool> {
        on_own_thread(|| {
            setns(self, CloneFlags::CLONE_NEWNET).doing("enter a network namespace")?;
            Ok(State::read()? == self.as_made)
        })
    }
}

impl AsFd for Network {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.namespace.as_fd()
    }
}

/// A thread that has left the agent's network must do nothing else for the agent.
fn on_own_thread<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, work).doing("start a thread")?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// All that a prover can change in a network for longer than it runs.
#[derive(Debug, PartialEq)]
struct State {
    counters: Vec<String>,
    /// The mode and group of each file in `/proc/net`.
    permissions: Vec<(u32, u32)>,
}

impl State {
    /// Of this thread's network.
    fn read() -> io::Result<Self> {
        let folder = Path::new("/proc/thread-self/net");
        let read = |name| fs::read_to_string(folder.join(name));
        // The lines after the first include counts of the whole host.
        let sockets = read("sockstat").doing("count a network's sockets")?;
        let mut counters = Vec::from_iter(sockets.lines().take(1).map(str::to_owned));
        for name in RECORDS {
            match read(name) {
                // The kernel has no IPv6.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                text => counters.push(text.doing(format_args!("read a network's {name} file"))?),
            }
        }
        // Root owns these files, and needs no capability to change them.
        let permissions = match geteuid().is_root() {
            true => permissions_below(folder).doing("inspect a network's files")?,
            false => Vec::new(),
        };
        Ok(Self { counters, permissions })
    }
}

fn permissions_below(folder: &Path) -> io::Result<Vec<(u32, u32)>> {
    let mut all = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let found = entry.metadata()?;
        all.push((found.mode(), found.gid()));
        if found.is_dir() {
            all.append(&mut permissions_below(&entry.path())?);
        }
    }
    Ok(all)
}
