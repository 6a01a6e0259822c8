//! Finding the program that a stage names, and saying why it would not run.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};
use proofmill_sandbox::Command;

use crate::composer::WORKER_FLAG;

/// A name with a slash starts at `folder`. A bare one is looked for in `search_path`.
pub(super) fn command(
    words: &[String],
    folder: &Path,
    search_path: &str,
) -> Result<Command, String> {
    let (name, args) = words.split_first().ok_or("the command is empty")?;
    let program = if name.contains('/') {
        folder.join(name).components().collect()
    } else {
        on_path(name, folder, search_path)?
    };
    runnable(&program).map_err(|fault| format!("the program {} {fault}", program.display()))?;
    Ok(Command { args: args.iter().map(Into::into).collect(), ..Command::new(program) })
}

/// This binary, as the worker of one of its own provers.
pub(super) fn composer(name: &str, registered: &[String]) -> Result<Command, String> {
    if !registered.iter().any(|known| known == name) {
        let known = match registered {
            [] => "none".to_owned(),
            names => format!("`{}`", names.join("`, `")),
        };
        return Err(format!(
            "no composer `{name}` is registered in this binary, which has {known}"
        ));
    }
    // After an upgrade on disk, only the kernel's link still leads to the running version.
    let on_disk = std::env::current_exe().ok().filter(|path| path.exists());
    let program = on_disk.unwrap_or_else(|| "/proc/self/exe".into());
    Ok(Command { args: vec![WORKER_FLAG.into(), name.into()], ..Command::new(program) })
}

/// What must stay in sight for `program` to run as it does outside the sandbox. Without its virtual
/// environment, Python would silently be the system's.
pub(super) fn needs(program: &Path, search_path: &str) -> Vec<PathBuf> {
    let bins = search_path.split(':').map(Path::new).filter(|bin| bin.is_absolute());
    let roots = bins.chain(program.parent()).filter_map(Path::parent);
    let environments = roots.filter(|root| root.join("pyvenv.cfg").is_file());
    let program = Some(program).filter(|program| !program.starts_with("/proc"));
    environments.chain(program).map(Path::to_owned).collect()
}

fn on_path(name: &str, folder: &Path, search_path: &str) -> Result<PathBuf, String> {
    let files = || {
        let candidates = search_path.split(':').map(|entry| folder.join(entry).join(name));
        candidates.filter(|candidate| candidate.is_file())
    };
    files().find(|file| is_executable(file)).or_else(|| files().next()).ok_or_else(|| {
        if folder.join(name).is_file() {
            format!("the program `{name}` is not on PATH; write `./{name}` for the pipeline's own")
        } else {
            format!("the program `{name}` is not on PATH ({search_path})")
        }
    })
}

fn runnable(program: &Path) -> Result<(), String> {
    match program.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Err("does not exist".into()),
        Err(error) => Err(format!("cannot be reached: {error}")),
        Ok(found) if !found.is_file() => Err("is not a file".into()),
        Ok(_) if !is_executable(program) => Err("is not executable; try `chmod +x`".into()),
        // The kernel would say only that some file does not exist.
        Ok(_) => match interpreter(program) {
            Some(path) if path.ends_with('\r') => Err("has Windows line endings".into()),
            Some(path) if path.starts_with('/') && !Path::new(&path).exists() => {
                Err(format!("needs the interpreter {path:?}, which does not exist"))
            }
            _ => Ok(()),
        },
    }
}

fn is_executable(file: &Path) -> bool {
    access(file, AccessFlags::X_OK).is_ok()
}

/// The first word after a script's `#!`.
fn interpreter(program: &Path) -> Option<String> {
    let mut start = [0; 256];
    let length = File::open(program).and_then(|mut file| file.read(&mut start)).ok()?;
    let line = start[..length].strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let line = String::from_utf8_lossy(line);
    line.split([' ', '\t']).find(|word| !word.is_empty()).map(str::to_owned)
}
