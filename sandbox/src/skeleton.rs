//! A sandbox's empty folders as they were made, and bringing them back to that.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{open, openat};
use nix::libc;
use nix::sys::stat::{Mode, fstat, futimens};
use nix::sys::time::TimeSpec;

use crate::error::Context;
use crate::remove::{FOLDER, names_in, remove_at};

/// `FS_IOC_FSGETXATTR` of linux/fs.h, which gives the project id and the hints for allocation.
const GET_PROJECT: libc::Ioctl = 0x801c_581f_u32 as libc::Ioctl;

#[derive(Debug)]
pub(crate) struct Skeleton {
    attributes: Attributes,
    below: Vec<(OsString, Self)>,
}

impl Skeleton {
    /// Call it before anyone has used the folder.
    pub(crate) fn record(path: &Path) -> io::Result<Self> {
        let recorded = open(path, FOLDER, Mode::empty()).map_err(Into::into).and_then(Self::of);
        recorded.doing(format_args!("inspect {}", path.display()))
    }

    /// Removes all that was added, and tells whether what is left is as it was recorded.
    pub(crate) fn restore(&self, path: &Path) -> bool {
        // A prover may remove or lock a folder. Other faults show again when all is removed.
        open(path, FOLDER, Mode::empty()).is_ok_and(|top| matches!(self.restore_at(&top), Ok(true)))
    }

    fn of(folder: OwnedFd) -> io::Result<Self> {
        let mut below = Vec::new();
        for name in names_in(&folder)? {
            match openat(&folder, name.as_os_str(), FOLDER, Mode::empty()) {
                // A link, or a file to mount on. Each init makes these anew.
                Err(Errno::ENOTDIR | Errno::ELOOP) => {}
                inner => below.push((name, Self::of(inner?)?)),
            }
        }
        Ok(Self { attributes: Attributes::of(&folder)?, below })
    }

    fn restore_at(&self, folder: &OwnedFd) -> io::Result<bool> {
        for name in names_in(folder)? {
            if !self.below.iter().any(|(kept, _)| *kept == name) {
                remove_at(folder, &name)?;
            }
        }
        for (name, inner) in &self.below {
            if !inner.restore_at(&openat(folder, name.as_os_str(), FOLDER, Mode::empty())?)? {
                return Ok(false);
            }
        }
        futimens(folder, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_NOW)?;
        Ok(Attributes::of(folder)? == self.attributes)
    }
}

/// What a folder's owner can change about it, apart from its entries and times.
#[derive(Debug, PartialEq)]
struct Attributes {
    inode: libc::ino_t,
    mode: libc::mode_t,
    owner: (libc::uid_t, libc::gid_t),
    /// A folder that once held many names stays large and slow.
    size: libc::off_t,
    /// What `chattr` sets, or the file system's refusal to tell.
    flags: [nix::Result<[u64; 4]>; 3],
    /// Names and values, access control lists among them.
    extended: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Attributes {
    fn of(folder: &OwnedFd) -> io::Result<Self> {
        let found = fstat(folder)?;
        let flags = [libc::FS_IOC_GETFLAGS, libc::FS_IOC_GETVERSION, GET_PROJECT].map(|request| {
            let mut answer = [0u64; 4];
            // SAFETY: none of these requests writes more than 28 bytes.
            Errno::result(unsafe { libc::ioctl(folder.as_raw_fd(), request, &mut answer) })?;
            Ok(answer)
        });
        Ok(Self {
            inode: found.st_ino,
            mode: found.st_mode,
            owner: (found.st_uid, found.st_gid),
            size: found.st_size,
            flags,
            extended: extended_attributes(folder)?,
        })
    }
}

fn extended_attributes(folder: &OwnedFd) -> nix::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let fd = folder.as_raw_fd();
    // SAFETY: the pointer and length are those of a live buffer.
    let names = match fetch(|to| unsafe { libc::flistxattr(fd, to.as_mut_ptr().cast(), to.len()) })
    {
        Err(Errno::EOPNOTSUPP) => return Ok(Vec::new()),
        names => names?,
    };
    let with_value = |name: &[u8]| {
        // SAFETY: as above, and the kernel ends each name with a zero.
        let value = fetch(|to| unsafe {
            libc::fgetxattr(fd, name.as_ptr().cast(), to.as_mut_ptr().cast(), to.len())
        });
        Ok((name.to_vec(), value?))
    };
    names.split_inclusive(|&byte| byte == 0).map(with_value).collect()
}

/// For a call that tells the length of its answer when it is given no room.
fn fetch(call: impl Fn(&mut [u8]) -> isize) -> nix::Result<Vec<u8>> {
    let mut bytes = vec![0; Errno::result(call(&mut []))? as usize];
    if !bytes.is_empty() {
        let length = Errno::result(call(&mut bytes))?;
        bytes.truncate(length as usize);
    }
    Ok(bytes)
}
