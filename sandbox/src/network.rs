//! A network namespace that serves one sandbox after another, for as long as none leaves a trace.

use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd};
use std::{io, thread};

use nix::sched::{CloneFlags, setns};

use crate::error::Context;
use crate::helper::enter_new_network;

/// Without privileges, whatever outlasts a socket takes a packet or a flow label to make. These
/// files show both, and every attempt that failed.
const RECORDS: [&str; 5] = ["dev", "snmp", "snmp6", "netstat", "ip6_flowlabel"];

#[derive(Debug)]
pub(crate) struct Network {
    namespace: File,
    as_made: Vec<String>,
}

impl Network {
    pub(crate) fn create() -> io::Result<Self> {
        on_own_thread(|| {
            enter_new_network()?;
            let namespace = File::open("/proc/thread-self/ns/net");
            Ok(Self { namespace: namespace.doing("open a network namespace")?, as_made: state()? })
        })
    }

    /// Whether it holds no socket, and has never carried a packet.
    pub(crate) fn is_as_made(&self) -> io::Result<bool> {
        on_own_thread(|| {
            setns(self, CloneFlags::CLONE_NEWNET).doing("enter a network namespace")?;
            Ok(state()? == self.as_made)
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

/// What the kernel has counted in this thread's network.
fn state() -> io::Result<Vec<String>> {
    let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    // The lines after the first include counts of the whole host.
    let sockets = read("sockstat").doing("count a network's sockets")?;
    let mut state = Vec::from_iter(sockets.lines().take(1).map(str::to_owned));
    for name in RECORDS {
        match read(name) {
            // The kernel has no IPv6.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            text => state.push(text.doing(format_args!("read a network's {name} file"))?),
        }
    }
    Ok(state)
}
