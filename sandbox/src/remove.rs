//! Removing a folder in which a prover may have laid links and traps.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, open, openat, renameat};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat, fstatat};
use nix::unistd::{UnlinkatFlags, unlinkat};

use crate::error::{Context, or_gone};

pub(crate) const FOLDER: OFlag =
    OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);

pub(crate) fn outside() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "it is not a name below the scratch folder")
}

pub(crate) fn names_in(folder: impl AsFd) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for entry in Dir::openat(folder, ".", FOLDER, Mode::empty())? {
        let name = OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned();
        if name != "." && name != ".." {
            names.push(name);
        }
    }
    Ok(names)
}

/// Removes a tree that a prover could write to.
pub(crate) fn remove_tree(path: &Path) -> io::Result<()> {
    let (parent, name) = path.parent().zip(path.file_name()).ok_or_else(outside)?;
    let parent = open(parent, FOLDER, Mode::empty()).map_err(io::Error::from);
    or_gone(parent.and_then(|parent| remove_at(&parent, name)))
        .doing(format_args!("remove {}", path.display()))
}

/// Lifts nested folders to the top instead of descending, so that depth costs neither stack nor
/// descriptors.
pub(crate) fn remove_at(parent: &OwnedFd, name: &OsStr) -> io::Result<()> {
    if remove_leaf(parent, name)? {
        return Ok(());
    }
    let top = openat(parent, name, FOLDER, Mode::empty())?;
    let mut pending = names_in(&top)?;
    while let Some(next) = pending.pop() {
        if remove_leaf(&top, &next)? {
            continue;
        }
        let folder = openat(&top, next.as_os_str(), FOLDER, Mode::empty())?;
        for entry in names_in(&folder)? {
            if !remove_leaf(&folder, &entry)? {
                let lifted = OsString::from(format!("{:032x}", fastrand::u128(..)));
                renameat(&folder, entry.as_os_str(), &top, lifted.as_os_str())?;
                pending.push(lifted);
            }
        }
        unlinkat(&top, next.as_os_str(), UnlinkatFlags::RemoveDir)?;
    }
    Ok(unlinkat(parent, name, UnlinkatFlags::RemoveDir)?)
}

/// Removes a file or an empty folder. A folder with contents is made accessible, and gives `false`.
fn remove_leaf(parent: &OwnedFd, name: &OsStr) -> io::Result<bool> {
    let removed = match unlinkat(parent, name, UnlinkatFlags::NoRemoveDir) {
        Err(Errno::EISDIR) => unlinkat(parent, name, UnlinkatFlags::RemoveDir),
        other => other,
    };
    if removed == Err(Errno::ENOTEMPTY) {
        // The C library takes several calls to change a mode without following a link.
        let mode = fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW)?.st_mode;
        if !Mode::from_bits_truncate(mode).contains(Mode::S_IRWXU) {
            fchmodat(parent, name, Mode::S_IRWXU, FchmodatFlags::NoFollowSymlink)?;
        }
        return Ok(false);
    }
    or_gone(removed).map(|()| true)
}
