//! The work folder: `homes/HOME`, and `agents/NAME/{lock,scratch,logs}`.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::Error;
use crate::error::Context;
use crate::remove::remove_tree;

/// How long an agent that was just killed may take to let go of its lock.
const LOCK_TIME_LIMIT: Duration = Duration::from_secs(2);

/// One agent's part of a work folder, locked against its namesakes.
#[derive(Debug)]
pub(crate) struct WorkDir {
    root: PathBuf,
    own: PathBuf,
    lock: File,
}

impl WorkDir {
    pub(crate) fn claim(root: &Path, name: &str) -> Result<Self, Error> {
        if name.is_empty() {
            return Err(Error::Invalid("the agent's name is empty".into()));
        }
        create_private(root)?;
        let root = root.canonicalize().doing(format_args!("resolve {}", root.display()))?;
        let own = root.join("agents").join(escape(name));
        create_private(&own)?;
        create_private(&root.join("homes"))?;
        let path = own.join("lock");
        let lock = File::create(&path).doing(format_args!("create {}", path.display()))?;
        let started = Instant::now();
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::WouldBlock if started.elapsed() < LOCK_TIME_LIMIT => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                TryLockError::WouldBlock => {
                    return Err(Error::InUse { name: name.to_owned(), work_dir: root });
                }
                TryLockError::Error(error) => {
                    Err(error).doing(format_args!("lock {}", path.display()))?;
                }
            }
        }
        Ok(Self { root, own, lock })
    }

    /// The same for every run of this agent, and never that of another live one: no two open
    /// files share a device and inode, whatever the names and mount namespaces of their agents.
    pub(crate) fn identity(&self) -> io::Result<String> {
        let lock = self.lock.metadata().doing("inspect the agent's lock")?;
        Ok(format!("{:x}.{:x}", lock.dev(), lock.ino()))
    }

    /// The folders that no prover sees. The inner two count where a spec lists the outer one.
    pub(crate) fn private(&self) -> [PathBuf; 3] {
        [self.root.clone(), self.agents(), self.homes()]
    }

    pub(crate) fn agents(&self) -> PathBuf {
        self.root.join("agents")
    }

    pub(crate) fn homes(&self) -> PathBuf {
        self.root.join("homes")
    }

    pub(crate) fn lock_path(&self) -> PathBuf {
        self.own.join("lock")
    }

    pub(crate) fn home(&self, name: &str) -> PathBuf {
        self.homes().join(escape(name))
    }

    pub(crate) fn scratch(&self) -> PathBuf {
        self.own.join("scratch")
    }

    pub(crate) fn logs(&self) -> PathBuf {
        self.own.join("logs")
    }

    /// Removes the scratch folders, and lets the next agent of this name in.
    pub(crate) fn release(&self) -> io::Result<()> {
        let removed = remove_tree(&self.scratch());
        self.lock.unlock().doing("release the agent's lock").and(removed)
    }
}

pub(crate) fn create_private(path: &Path) -> io::Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.doing(format_args!("create {}", path.display()))
}

/// Makes any name a single file name, and different names different ones.
fn escape(name: &str) -> String {
    let escaped = name.bytes().enumerate().map(|(index, byte)| match byte {
        b'-' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).to_string(),
        b'.' if index > 0 => ".".to_owned(),
        _ => format!("+{byte:02x}"),
    });
    escaped.collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_leave_its_folder() {
        assert_eq!(super::escape("gpu-7.example"), "gpu-7.example");
        assert_eq!(super::escape("../a+"), "+2e.+2fa+2b");
    }
}
