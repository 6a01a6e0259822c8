//! Whether the agent's own disk can take a task.

use std::io::{self, Write};
use std::path::Path;

use nix::sys::statvfs::statvfs;
use proofmill_pipeline::file::format_size;

/// How the C library, and so nearly every program, words `ENOSPC`.
pub(super) const FULL: &str = "No space left on device";
/// Less than this is left over by the very task that found the disk full.
const LEAST_FREE: u64 = 64 << 20;
/// On a small disk, such as a tmpfs, the bound is this part of its size.
const LEAST_PART: u64 = 16;

pub(super) async fn check(folder: &Path) -> Result<(), String> {
    let probed = folder.to_owned();
    let probe = tokio::task::spawn_blocking(move || probe(&probed)).await;
    let probe = probe.map_err(io::Error::other).flatten();
    probe.map_err(|cause| format!("cannot write to {}: {cause}", folder.display()))
}

fn probe(folder: &Path) -> io::Result<()> {
    // A write finds what the numbers do not: a quota, no inodes, a disk that has gone read-only.
    tempfile::tempfile_in(folder)?.write_all(&[0; 4096])?;
    let disk = statvfs(folder)?;
    let blocks =
        if nix::unistd::geteuid().is_root() { disk.blocks_free() } else { disk.blocks_available() };
    let [free, size] =
        [blocks, disk.blocks()].map(|blocks| blocks.saturating_mul(disk.fragment_size()));
    if free < LEAST_FREE.min(size / LEAST_PART) {
        return Err(io::Error::other(format!("its disk has only {} free", format_size(free))));
    }
    Ok(())
}
