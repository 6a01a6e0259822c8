//! The launcher: the agent's handle on it, and its own life.

use std::io::{self, IoSlice, IoSliceMut, PipeReader, PipeWriter};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use super::wire::{self, Isolation, Reach, Sockets};
use super::{LAUNCHER_VARIABLE, SELF, finish, init, loader_path, sys};
use crate::error::Context;
use crate::lock::lock;

/// Starts the launcher when it is first needed, and again if it was killed.
#[derive(Debug)]
pub(crate) struct Launcher {
    /// The agent's cgroups, which the launcher removes if the agent cannot.
    cgroups: Vec<PathBuf>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    running: Option<(Child, UnixStream)>,
    /// Every init watches this pipe, and kills its prover when it closes.
    lifeline: Option<(PipeReader, PipeWriter)>,
}

impl Launcher {
    pub(crate) fn new(cgroups: Vec<PathBuf>) -> Self {
        Self { cgroups, state: Mutex::default() }
    }

    pub(crate) fn start_init(
        &self,
        isolation: &Isolation,
        sockets: Sockets,
        network: Option<BorrowedFd>,
    ) -> io::Result<()> {
        let user = if isolation.own_user { libc::CLONE_NEWUSER } else { 0 };
        let pid = if isolation.reach == Reach::Namespace { libc::CLONE_NEWPID } else { 0 };
        let flags = (user | pid).to_ne_bytes();
        let Sockets { channel, control, launch, output } = &sockets;
        let mut fds =
            vec![channel.as_raw_fd(), control.as_raw_fd(), launch.as_raw_fd(), output.as_raw_fd()];
        fds.extend(network.map(|network| network.as_raw_fd()));
        let request = |socket: &UnixStream| {
            let (data, rights) = ([IoSlice::new(&flags)], [ControlMessage::ScmRights(&fds)]);
            sendmsg::<()>(socket.as_raw_fd(), &data, &rights, MsgFlags::MSG_NOSIGNAL, None)
                .map(drop)
        };

        let mut state = lock(&self.state);
        if let Some((child, socket)) = &mut state.running {
            match request(socket) {
                Err(Errno::EPIPE | Errno::ECONNRESET) => {
                    let status = child.wait().doing("wait for the sandbox launcher")?;
                    tracing::warn!(%status, "the sandbox launcher has ended; starting another");
                }
                sent => return sent.doing("reach the sandbox launcher"),
            }
        }
        let started = self.start(&mut state).doing("start the sandbox launcher")?;
        request(&state.running.insert(started).1).doing("reach the sandbox launcher")
    }

    /// Has every prover killed, and waits for the launcher, which waits for its inits.
    pub(crate) fn stop(&self, time_limit: Duration) -> io::Result<()> {
        let running = std::mem::take(&mut *lock(&self.state)).running;
        let Some((mut child, socket)) = running else { return Ok(()) };
        drop(socket);
        let started = Instant::now();
        while child.try_wait().doing("wait for the sandbox launcher")?.is_none() {
            if started.elapsed() > time_limit {
                return Err(io::Error::other(crate::Stuck)).doing("end a sandbox");
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn start(&self, state: &mut State) -> io::Result<(Child, UnixStream)> {
        let (lifeline, _) = match &mut state.lifeline {
            Some(pipe) => pipe,
            none => none.insert(io::pipe()?),
        };
        let (ours, theirs) = UnixStream::pair()?;
        let child = Command::new(SELF)
            .arg0("proofmill-sandbox")
            .env_clear()
            .envs(loader_path())
            .env(LAUNCHER_VARIABLE, serde_json::to_string(&self.cgroups)?)
            .stdin(OwnedFd::from(theirs))
            .stdout(lifeline.try_clone()?)
            .stderr(Stdio::null())
            .spawn()?;
        Ok((child, ours))
    }
}

/// The launcher's life. Descriptor 0 brings requests, and descriptor 1 is the lifeline.
pub(crate) fn serve(settings: &str) -> io::Result<()> {
    let cgroups: Vec<PathBuf> = serde_json::from_str(settings)?;
    nix::sys::prctl::set_name(c"pm-launcher")?;
    // Out of reach of the terminal, and of a kill of the agent's process group.
    nix::unistd::setsid()?;
    nix::unistd::chdir("/")?;
    sys::close_inherited()?;
    // A helper ends when its sockets close. A signal meant for the agent must not cut it short.
    SigSet::all().thread_set_mask()?;
    // SAFETY: ignoring a signal runs no handler. It makes the kernel reap the inits.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) }?;

    while let Some((flags, sockets, network)) = next_request()? {
        match sys::fork(flags).doing("fork into new user and PID namespaces") {
            Ok(None) => finish(|| init::run(sockets, network)),
            Ok(Some(_)) => {}
            Err(error) => _ = wire::answer(&sockets.launch, Err(&error)),
        }
    }
    // With SIGCHLD ignored, this returns when the last init has ended.
    _ = nix::sys::wait::wait();
    cgroups.iter().try_for_each(|cgroup| crate::cgroup::destroy(cgroup, Duration::from_secs(5)))
}

fn next_request() -> io::Result<Option<(i32, Sockets, Option<OwnedFd>)>> {
    let mut flags = [0; 4];
    let mut space = nix::cmsg_space!([RawFd; 5]);
    let mut data = [IoSliceMut::new(&mut flags)];
    let message = recvmsg::<()>(0, &mut data, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let Some(ControlMessageOwned::ScmRights(fds)) = message.cmsgs()?.next() else {
        return Ok(None);
    };
    // SAFETY: the kernel has just made these descriptors, and nothing else knows of them.
    let mut fds = fds.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
    let mut next = || fds.next().ok_or_else(|| io::Error::other("lost a descriptor"));
    let [channel, control, launch] = [next()?, next()?, next()?].map(UnixStream::from);
    let sockets = Sockets { channel, control, launch, output: next()? };
    Ok(Some((i32::from_ne_bytes(flags), sockets, fds.next())))
}
