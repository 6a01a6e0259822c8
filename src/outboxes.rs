//! Where agents keep the proofs that the store has yet to take: a folder for each name.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use proofmill_pipeline::task::Id;

/// The outbox of the agent `name`, with the proofs that were left under any other name.
///
/// A host may come back renamed. To take a live agent's proof does no harm: both then send it, and
/// the first counts.
pub(crate) fn take_over(work_dir: &Path, name: &str) -> PathBuf {
    let (all, own) = (work_dir.join("outbox"), work_dir.join("outbox").join(name));
    let others = entries(&all).into_iter().filter(|folder| *folder != own && folder.is_dir());
    for other in others {
        // Files without the extension are still being written.
        let is_proof = |file: &PathBuf| file.extension().is_some_and(|end| end == "proof");
        for proof in entries(&other).into_iter().filter(is_proof) {
            // Two agents may each hold a proof of one task.
            let moved = format!("{}.proof", Id::named("proof").with(proof.as_os_str().as_bytes()));
            let moving =
                fs::create_dir_all(&own).and_then(|()| fs::rename(&proof, own.join(moved)));
            report(&proof, moving);
        }
    }
    own
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let listing = fs::read_dir(folder).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    report(folder, listing)
}

/// What has gone meanwhile has been sent. Any other fault costs only a proof that is made again.
fn report<T: Default>(path: &Path, outcome: io::Result<T>) -> T {
    outcome.unwrap_or_else(|cause| {
        if cause.kind() != ErrorKind::NotFound {
            tracing::warn!("cannot take over the unsent proofs in {}: {cause}", path.display());
        }
        T::default()
    })
}
