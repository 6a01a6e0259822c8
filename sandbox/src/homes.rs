//! Removing the `HOME` folders that no agent has wanted for a long time.
//!
//! Each agent lists the homes that it wants in its lock file. A home that no live agent lists gets
//! a mark beside it, whose age says how long that has been so. All of this happens under a lock on
//! `homes/`, so no home is removed while an agent that wants it is starting.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::error::{Context, or_gone};
use crate::remove::remove_tree;
use crate::work_dir::WorkDir;

/// Long enough that going back to an earlier pipeline file costs no new `setup`.
const KEEP_UNUSED: Duration = Duration::from_secs(30 * 24 * 3600);
/// The first line of a list. The agents of release 0.1 keep none.
const LIST_HEADER: &str = "homes\n";
/// A home is renamed first, so that a crash leaves no part of it that could pass for the whole.
const REMOVING: &str = ".removing";

/// Lists `wanted` as this agent's homes.
pub(crate) fn keep(work_dir: &WorkDir, wanted: &[PathBuf]) -> io::Result<()> {
    let _lock = lock(work_dir)?;
    let mut list = LIST_HEADER.to_owned();
    for home in wanted {
        list.extend([&home.file_name().unwrap_or_default().to_string_lossy(), "\n"]);
        or_gone(fs::remove_file(mark(home))).doing(format_args!("keep {}", home.display()))?;
    }
    fs::write(work_dir.lock_path(), list).doing("list this agent's homes")
}

/// Marks the homes that no live agent wants, and removes those that were marked long ago.
pub(crate) fn prune(work_dir: &WorkDir) -> io::Result<()> {
    let (_lock, homes) = (lock(work_dir)?, work_dir.homes());
    remove_tree(&homes.join(REMOVING))?;
    let Some(wanted) = wanted(&work_dir.agents()).doing("find the homes in use")? else {
        // An agent may be using any of them, so their time starts again.
        return folders(&homes)?.iter().try_for_each(|home| or_gone(fs::remove_file(mark(home))));
    };
    for home in folders(&homes)? {
        let name = home.file_name().and_then(OsStr::to_str);
        if name.is_some_and(|name| !wanted.contains(name))
            && let Err(error) = expire(&home)
        {
            tracing::warn!(home = %home.display(), %error, "cannot remove an unused HOME");
        }
    }
    Ok(())
}

/// The homes that live agents list. `None` if one of them keeps no list.
fn wanted(agents: &Path) -> io::Result<Option<BTreeSet<String>>> {
    let mut wanted = BTreeSet::new();
    for agent in folders(agents)? {
        let file = match File::open(agent.join("lock")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            file => file?,
        };
        match file.try_lock() {
            // Closing is not enough, as a child that is being started may hold a copy.
            Ok(()) => file.unlock()?,
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {
                match io::read_to_string(file)?.strip_prefix(LIST_HEADER) {
                    Some(list) => wanted.extend(list.lines().map(str::to_owned)),
                    None => return Ok(None),
                }
            }
        }
    }
    Ok(Some(wanted))
}

fn expire(home: &Path) -> io::Result<()> {
    let since = match mark(home).metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return File::create(mark(home)).map(drop);
        }
        mark => mark?.modified()?,
    };
    if since.elapsed().is_ok_and(|unused| unused > KEEP_UNUSED) {
        tracing::info!(home = %home.display(), "removing a HOME that no stage uses any more");
        let removing = home.with_file_name(REMOVING);
        fs::rename(home, &removing)?;
        fs::remove_file(mark(home))?;
        or_gone(fs::remove_file(home.with_added_extension("lock")))?;
        remove_tree(&removing)?;
    }
    Ok(())
}

fn mark(home: &Path) -> PathBuf {
    home.with_added_extension("unused")
}

/// Links are left out: what they lead to is the operator's.
fn folders(parent: &Path) -> io::Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    for entry in parent.read_dir().doing(format_args!("list {}", parent.display()))? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            folders.push(entry.path());
        }
    }
    Ok(folders)
}

fn lock(work_dir: &WorkDir) -> io::Result<File> {
    let homes = work_dir.homes();
    let locked = File::open(&homes).and_then(|folder| folder.lock().map(|()| folder));
    locked.doing(format_args!("lock {}", homes.display()))
}
