//! The command that proofmill and its peers are given: `benches/stamp.c`.

use std::path::{Path, PathBuf};
use std::process::Command;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/stamp.c");

pub(crate) fn compile(folder: &Path) -> PathBuf {
    let stamp = folder.join("stamp");
    assert!(Command::new("cc").args([SOURCE, "-o"]).arg(&stamp).status().unwrap().success());
    stamp
}

/// A stage that runs it, for so many milliseconds.
pub(crate) fn stage(stamp: &Path, millis: u64) -> String {
    let command = format!("command = ['{}', '{{output}}', '{millis}']", stamp.display());
    format!("[stage.stamp]\ninput = 'tasks'\noutput = 'stamps'\n{command}\n")
}
