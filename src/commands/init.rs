//! `proofmill init`

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use crate::failure::{Failure, Result};
use crate::logging::say;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to write to; it is created if missing
    dir: PathBuf,
}

impl Args {
    pub(super) fn run(self) -> Result<()> {
        let (pipeline, blocks) = (self.dir.join("pipeline.toml"), self.dir.join("blocks.jsonl"));
        let files = [
            (&pipeline, proofmill_chain::PIPELINE.to_owned()),
            (&blocks, proofmill_chain::sample_chain()),
        ];
        if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
            let cause = format!("{} exists already, and nothing was written", path.display());
            return Err(Failure::usage(cause));
        }
        for (path, text) in files {
            let written = fs::create_dir_all(&self.dir)
                .and_then(|()| File::create_new(path)?.write_all(text.as_bytes()));
            written.map_err(|cause| {
                Failure::usage(format!("cannot write {}: {cause}", path.display()))
            })?;
        }
        let (pipeline, blocks) = (pipeline.display(), blocks.display());
        say(format_args!(
            "Wrote {pipeline} and {blocks}. Next:\n  proofmill check {pipeline}\n  proofmill run {pipeline} --input {blocks}"
        ));
        Ok(())
    }
}
