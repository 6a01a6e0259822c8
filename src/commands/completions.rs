//! `proofmill completions`

use clap_complete::Shell;

use crate::failure::Result;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The shell that is to read them
    shell: Shell,
}

impl Args {
    pub(super) fn run(self, mut cli: clap::Command) -> Result<()> {
        // Not straight to standard output, since the generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "proofmill", &mut script);
        output::line(String::from_utf8_lossy(&script).trim_end())
    }
}
