//! `proofmill check`

use std::path::PathBuf;

use proofmill_pipeline::file::Program;
use proofmill_pipeline::json::printable;

use crate::build::Build;
use crate::failure::Result;
use crate::{load, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pipeline file
    file: PathBuf,
}

impl Args {
    pub(super) fn run(self, build: &Build) -> Result<()> {
        let pipeline = load::pipeline(&self.file, build)?;
        if let Err(cause) = build.strategies.check(&pipeline) {
            tracing::warn!("{cause}");
        }
        // Not a fault, as the hosts that serve the stage may run another binary.
        for stage in &pipeline.stages {
            if let Program::Composer(name) = &stage.program
                && !build.composers.contains(name)
            {
                tracing::warn!(
                    "stage `{}` needs the composer `{}`, and this binary has only [{}]",
                    stage.name,
                    printable(name),
                    build.composers.join(", ")
                );
            }
        }
        output::line(pipeline.graph().trim_end())
    }
}
