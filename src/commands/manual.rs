//! `proofmill manual`

use std::fs;
use std::path::PathBuf;

use crate::failure::{Failure, Result};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to write to, such as /usr/local/share/man/man1; it is created if missing
    dir: PathBuf,
}

impl Args {
    pub(super) fn run(self, cli: clap::Command) -> Result<()> {
        fs::create_dir_all(&self.dir)
            .and_then(|()| clap_mangen::generate_to(cli, &self.dir))
            .map_err(|cause| {
                Failure::usage(format!("cannot write to {}: {cause}", self.dir.display()))
            })
    }
}
