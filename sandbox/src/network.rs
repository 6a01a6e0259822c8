//! A network namespace that serves one sandbox after another, for as long as none leaves a trace.

use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::lchown;
use std::path::Path;
use std::thread;

use nix::unistd::geteuid;

use crate::error::Context;
use crate::helper::enter_new_network;

const FILES: &str = "/proc/thread-self/net";
/// Without privileges, whatever outlasts a socket takes a packet or a flow label to make. These
/// files show both, and every attempt that failed.
const RECORDS: [&str; 4] = ["snmp", "snmp6", "netstat", "ip6_flowlabel"];
/// No user has this id, since it is -1 in 16 bits.
const NO_USER: u32 = 65535;

#[derive(Debug)]
pub(crate) struct Network {
    namespace: File,
    counters: Counters,
    /// `None` if a prover could leave a trace that the counters do not show.
    as_made: Option<Vec<String>>,
}

impl Network {
    pub(crate) fn create() -> io::Result<Self> {
        // A thread that has left the agent's network must do nothing else for the agent.
        let thread = thread::Builder::new().spawn(Self::enter_new).doing("start a thread")?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Whether it holds no socket, and has never carried a packet.
    pub(crate) fn is_as_made(&self) -> io::Result<bool> {
        let Some(as_made) = &self.as_made else { return Ok(false) };
        // Not compared with the first count, in which a fork may have held a socket of the agent's.
        Ok(self.counters.has_no_socket()? && self.counters.traffic()? == *as_made)
    }

    fn enter_new() -> io::Result<Self> {
        enter_new_network()?;
        let namespace = File::open("/proc/thread-self/ns/net").doing("open a network namespace")?;
        let counters = Counters::open().doing("open a network's counters")?;
        // Root owns a network's files, and needs no capability to change their modes.
        let is_sealed = !geteuid().is_root()
            || disown_below(Path::new(FILES))
                .inspect_err(|error| tracing::debug!(%error, "a network will serve only once"))
                .is_ok();
        let as_made = is_sealed.then(|| counters.traffic()).transpose()?;
        Ok(Self { namespace, counters, as_made })
    }
}

impl AsFd for Network {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.namespace.as_fd()
    }
}

fn disown_below(folder: &Path) -> io::Result<()> {
    for entry in folder.read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            disown_below(&entry.path())?;
        }
        lchown(entry.path(), Some(NO_USER), None)?;
    }
    Ok(())
}

/// What the kernel counts in a network. An open file goes on showing the one it was opened in.
#[derive(Debug)]
struct Counters {
    sockets: File,
    records: Vec<File>,
}

impl Counters {
    fn open() -> io::Result<Self> {
        let open = |name| File::open(Path::new(FILES).join(name));
        let mut records = Vec::new();
        for name in RECORDS {
            match open(name) {
                // The kernel has no IPv6.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => records.push(file?),
            }
        }
        Ok(Self { sockets: open("sockstat")?, records })
    }

    fn has_no_socket(&self) -> io::Result<bool> {
        Ok(reread(&self.sockets)?.starts_with("sockets: used 0\n"))
    }

    fn traffic(&self) -> io::Result<Vec<String>> {
        self.records.iter().map(reread).collect()
    }
}

fn reread(mut file: &File) -> io::Result<String> {
    file.rewind().and_then(|()| io::read_to_string(file)).doing("read a network's counters")
}
