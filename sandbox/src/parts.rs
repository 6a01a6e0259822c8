//! The parts of a sandbox that may serve the next one of its kind: its folder and its network.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::error::Context;
use crate::network::Network;
use crate::remove::remove_tree;
use crate::skeleton::Skeleton;

#[derive(Debug, Default)]
pub(crate) struct Parts {
    /// Holds the scratch folder, `/tmp` and a temporary `HOME`.
    pub(crate) folder: PathBuf,
    /// Recorded once the first init has made its mount points, if the plan allows reuse.
    pub(crate) skeleton: Option<Skeleton>,
    pub(crate) network: Option<Network>,
}

impl Parts {
    pub(crate) fn create(parent: &Path) -> io::Result<Self> {
        let folder = parent.join(new_name());
        DirBuilder::new().mode(0o700).create(&folder).doing("make a scratch folder")?;
        Ok(Self { folder, ..Self::default() })
    }

    /// Empties the folders and gives them a new path. Any that are not as new then, it removes.
    pub(crate) fn recycle(self) -> io::Result<Option<Self>> {
        let folder = self.folder.with_file_name(new_name());
        // A full disk can refuse the new name, and removing helps there too.
        if self.skeleton.as_ref().is_some_and(|skeleton| skeleton.restore(&self.folder))
            && fs::rename(&self.folder, &folder).is_ok()
        {
            return Ok(Some(Self { folder, ..self }));
        }
        self.remove().map(|()| None)
    }

    /// Replaces the network, unless there is one in which no sandbox has left a trace.
    pub(crate) fn ensure_clean_network(&mut self) -> io::Result<()> {
        if !self.network.as_ref().map_or(Ok(false), Network::is_as_made)? {
            self.network = Some(Network::create()?);
        }
        Ok(())
    }

    pub(crate) fn remove(self) -> io::Result<()> {
        remove_tree(&self.folder)
    }
}

fn new_name() -> String {
    format!("box-{}", String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(10)))
}
