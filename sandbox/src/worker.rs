//! For the process inside a sandbox.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::{BorrowedFd, FromRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Mutex;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;
use nix::sys::socket::{SockType, UnixAddr, getsockname, getsockopt, sockopt};

use crate::error::Context;

/// The descriptor at which a process finds its channel.
pub(crate) const CHANNEL: RawFd = 3;

/// Takes descriptor 3, the channel to the sandbox's owner. Child processes no longer inherit it.
///
/// Fails if it was taken before, or is not an inherited Unix stream socket.
pub fn take_channel() -> io::Result<UnixStream> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = crate::lock::lock(&TURN);
    let take = || {
        // SAFETY: F_GETFD only reads a flag, and fails on a closed descriptor.
        let flags = Errno::result(unsafe { libc::fcntl(CHANNEL, libc::F_GETFD) })?;
        // Whatever Rust opens is close-on-exec, and so is the channel once taken.
        if flags & libc::FD_CLOEXEC != 0 {
            return Err(io::Error::other("it was not inherited, or is taken already"));
        }
        // SAFETY: the descriptor is open, and has no owner that could close it.
        let fd = unsafe { BorrowedFd::borrow_raw(CHANNEL) };
        getsockname::<UnixAddr>(CHANNEL)?;
        if getsockopt(&fd, sockopt::SockType)? != SockType::Stream {
            return Err(io::Error::other("it is not a stream socket"));
        }
        fcntl(fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        // SAFETY: as above, and the flag just set keeps a second call from getting here.
        Ok(unsafe { UnixStream::from_raw_fd(CHANNEL) })
    };
    take().doing("take descriptor 3 as the channel to the agent")
}

/// A file's bytes, mapped read-only.
#[derive(Debug)]
pub struct Mapped(memmap2::Mmap);

impl Deref for Mapped {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Mapped {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Maps a file that nobody changes any more, such as an input in the scratch folder.
///
/// Removing or replacing the file is harmless. Truncating it ends this process with SIGBUS.
pub fn map_file(path: impl AsRef<Path>) -> io::Result<Mapped> {
    let path = path.as_ref();
    // SAFETY: `Scratch::create` makes a new file each time, so the owner never rewrites a mapped one.
    let mapped = File::open(path).and_then(|file| unsafe { memmap2::Mmap::map(&file) });
    mapped.map(Mapped).doing(format_args!("map {}", path.display()))
}
