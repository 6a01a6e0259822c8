//! Access to a folder in which a prover may have laid links, pipes and endless nesting.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Component, Path};
use std::sync::Arc;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::{Mode, mkdirat};

use crate::error::Context;
use crate::remove::{FOLDER, names_in, outside, remove_at};
use crate::setup::Resources;

/// A sandbox's private folder.
///
/// Names are relative to it. No method follows a link or waits on a pipe, even while the prover
/// runs. Errors name the file and keep their [`io::ErrorKind`]. The methods block as `std::fs` does.
#[derive(Clone, Debug)]
pub struct Scratch(pub(crate) Arc<Resources>);

impl Scratch {
    /// Its path, which is the same inside and outside. Once a prover has started, use the path
    /// only to name files to it.
    pub fn path(&self) -> &Path {
        &self.0.scratch
    }

    /// Makes an empty file to write, in place of whatever has that name.
    pub fn create(&self, name: impl AsRef<Path>) -> io::Result<File> {
        self.at("create", name.as_ref(), |parent, name| {
            remove_at(parent, name)?;
            let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
            Ok(openat(parent, name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?.into())
        })
    }

    /// Makes an empty folder, in place of whatever has that name.
    pub fn create_dir(&self, name: impl AsRef<Path>) -> io::Result<()> {
        self.at("create", name.as_ref(), |parent, name| {
            remove_at(parent, name)?;
            Ok(mkdirat(parent, name, Mode::S_IRWXU)?)
        })
    }

    /// Opens a regular file to read. Anything else is [`io::ErrorKind::InvalidData`].
    pub fn open(&self, name: impl AsRef<Path>) -> io::Result<File> {
        self.at("open", name.as_ref(), |parent, name| {
            let refusal = |what| io::Error::new(io::ErrorKind::InvalidData, what);
            let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
            let file = match openat(parent, name, flags, Mode::empty()) {
                Err(Errno::ELOOP) => return Err(refusal("it is a link, not a regular file")),
                Err(Errno::ENXIO) => return Err(refusal("it is not a regular file")),
                opened => File::from(opened?),
            };
            let regular = file.metadata()?.is_file();
            if regular { Ok(file) } else { Err(refusal("it is not a regular file")) }
        })
    }

    /// The names in a folder, sorted. `""` is the scratch folder itself.
    pub fn list(&self, name: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let name = name.as_ref();
        let listed = self.folder(name).and_then(|folder| names_in(&folder));
        let mut names = listed.doing(format_args!("list {}", name.display()))?;
        names.sort();
        Ok(names)
    }

    /// Whether this is a folder with nothing in it. It writes nothing, and reads no more than it must.
    pub fn is_empty_folder(&self, name: impl AsRef<Path>) -> bool {
        let open = |folder| Dir::openat(folder, ".", FOLDER | OFlag::O_NOATIME, Mode::empty()).ok();
        self.folder(name.as_ref()).ok().and_then(open).is_some_and(|folder| {
            let is_dots = |name: &[u8]| name == b"." || name == b"..";
            folder.into_iter().all(|entry| entry.is_ok_and(|it| is_dots(it.file_name().to_bytes())))
        })
    }

    /// Removes a file, or a folder with all that it holds, if there is one.
    pub fn remove(&self, name: impl AsRef<Path>) -> io::Result<()> {
        self.at("remove", name.as_ref(), remove_at)
    }

    fn at<T>(
        &self,
        verb: &str,
        path: &Path,
        act: impl FnOnce(&OwnedFd, &OsStr) -> io::Result<T>,
    ) -> io::Result<T> {
        let result = match path.parent().zip(path.file_name()) {
            Some((parent, name)) => self.folder(parent).and_then(|parent| act(&parent, name)),
            None => Err(outside()),
        };
        result.doing(format_args!("{verb} {}", path.display()))
    }

    fn folder(&self, path: &Path) -> io::Result<OwnedFd> {
        path.components().try_fold(open(self.path(), FOLDER, Mode::empty())?, |folder, part| {
            match part {
                Component::Normal(name) => Ok(openat(folder, name, FOLDER, Mode::empty())?),
                Component::CurDir => Ok(folder),
                _ => Err(outside()),
            }
        })
    }
}
