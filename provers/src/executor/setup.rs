//! A stage's `setup`, run once for each `HOME`, however many slots and agents want it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::Failure;
use proofmill_sandbox::Exit;
use tokio::sync::oneshot;

use crate::data::blocking;
use crate::process::{Launch, Launcher, failure_to_start};
use crate::{Execution, Worker};

/// It lies in `HOME`, so that whoever removes the cache has it filled again.
const DONE: &str = ".proofmill-setup-done";

pub(super) fn is_needed(launcher: &Launcher, stage: &Stage) -> bool {
    stage.setup.is_some() && !is_done(&launcher.home(stage))
}

/// The error is the attempt that a failed or stopped setup ends.
pub(super) async fn ensure(launch: &Launch<'_>) -> Result<(), Execution<Worker>> {
    let Some(words) = &launch.stage.setup else { return Ok(()) };
    let home = launch.launcher.home(launch.stage);
    if is_done(&home) {
        return Ok(());
    }
    let command = launch.launcher.setup(launch.stage, words).map_err(Execution::cannot_start)?;
    let _turn = launch.prepare(take_turn(&home)).await?;
    if is_done(&home) {
        return Ok(());
    }

    tracing::info!(stage = launch.stage.name, home = %home.display(), "running setup");
    let sandbox = launch.sandbox(&command).await?;
    let running = launch.spawn(sandbox, command).await?;
    let limit = Some(launch.stage.startup_timeout);
    let late =
        |limit| Failure::Start(format!("its setup outlasted the `startup_timeout` of {limit:?}"));
    let result = match launch.within(limit, late, running.process.wait()).await {
        Ok(Ok(ended)) if ended.exit == Exit::Code(0) && !ended.out_of_memory => {
            match blocking(move || mark_done(&home)).await {
                Ok(()) => return Ok(()),
                Err(error) => Failure::Start(format!("cannot record its setup: {error}")).into(),
            }
        }
        Ok(ending) => failure_to_start(ending, "its setup").into(),
        Err(interrupted) => interrupted,
    };
    Err(running.end(result).await)
}

fn is_done(home: &Path) -> bool {
    home.join(DONE).symlink_metadata().is_ok()
}

fn mark_done(home: &Path) -> io::Result<()> {
    // After a power cut, the mark must not vouch for keys that never reached the disk.
    nix::unistd::syncfs(File::open(home)?)?;
    match File::create_new(home.join(DONE)) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

/// Locks a file beside `HOME`, out of any prover's reach. The kernel frees it if the agent dies.
async fn take_turn(home: &Path) -> Result<File, String> {
    let path = home.with_added_extension("lock");
    let fail = |error: io::Error| format!("cannot lock {}: {error}", path.display());
    let (locked, turn) = oneshot::channel();
    let to_lock = path.clone();
    // The runtime waits for its own blocking threads as it shuts down, and this wait has no bound.
    std::thread::Builder::new().spawn(move || _ = locked.send(lock(to_lock))).map_err(fail)?;
    turn.await.map_err(io::Error::other).flatten().map_err(fail)
}

fn lock(path: PathBuf) -> io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let file = File::create(path)?;
    file.lock()?;
    Ok(file)
}
