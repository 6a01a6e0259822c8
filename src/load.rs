//! Reading the user's files.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use proofmill_pipeline::file::{Classes, MAX_FILE_SIZE, Pipeline, format_size, parse_classes};
use proofmill_pipeline::json::{self, InputTask, printable};

use crate::build::Build;
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::memory;
use crate::plural::counted;

/// A file, or standard input for `-`.
fn open(path: &Path) -> Result<Box<dyn Read>> {
    if is_stdin(path) {
        return Ok(Box::new(io::stdin()));
    }
    if path.is_dir() {
        return Err(unreadable(path, io::ErrorKind::IsADirectory.into()));
    }
    Ok(Box::new(File::open(path).map_err(|cause| unreadable(path, cause))?))
}

/// A whole file, if there is memory to hold it and to work on a copy.
pub(crate) fn bytes(path: &Path) -> Result<Vec<u8>> {
    let limit = memory::for_input() / 3;
    let is_too_large = path.metadata().is_ok_and(|file| file.len() > limit);
    match (!is_too_large).then(|| just_past(limit, path)).transpose()? {
        Some(bytes) if bytes.len() as u64 <= limit => Ok(bytes),
        _ => Err(Failure::usage(format!(
            "{} is too large for memory, of which it may take {}",
            name(path),
            format_size(limit)
        ))),
    }
}

/// A file up to `limit`, and one byte more to show that it is too large.
fn just_past(limit: u64, path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open(path)?.take(limit + 1).read_to_end(&mut bytes).map_err(|cause| unreadable(path, cause))?;
    Ok(bytes)
}

fn unreadable(path: &Path, cause: io::Error) -> Failure {
    Failure::usage(format!("cannot read {}: {cause}", name(path)))
}

/// What to call a file in a message.
pub(crate) fn name(path: &Path) -> String {
    if is_stdin(path) { "standard input".to_owned() } else { path.display().to_string() }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

pub(crate) fn pipeline(path: &Path, build: &Build) -> Result<Arc<Pipeline>> {
    let bytes = just_past(MAX_FILE_SIZE, path)?;
    let folder = std::path::absolute(path)?.parent().unwrap_or(Path::new("/")).canonicalize()?;
    parse_pipeline(&bytes, &name(path), &folder, build)
}

pub(crate) fn parse_pipeline(
    bytes: &[u8],
    name: &str,
    folder: &Path,
    build: &Build,
) -> Result<Arc<Pipeline>> {
    let (shipped, strategies) = (proofmill_hwprofiles::shipped(), build.strategies.names());
    match Pipeline::parse_with_warnings(bytes, folder, &shipped, &strategies) {
        Ok((pipeline, warnings)) => {
            if !warnings.is_empty() {
                say(warnings.render(name));
            }
            Ok(Arc::new(pipeline))
        }
        Err(faults) => {
            say(faults.render(name));
            Err(Failure::usage(format!("{name} has {}", counted(faults.errors(), "fault"))))
        }
    }
}

/// The classes that a host defines for itself.
pub(crate) fn classes(path: &Path) -> Result<Classes> {
    parse_classes(&just_past(MAX_FILE_SIZE, path)?)
        .map_err(|faults| Failure::usage(faults.render(name(path))))
}

/// Every task of an input file, or else its first fault.
pub(crate) fn tasks(path: &Path, pipeline: &Pipeline) -> Result<Vec<InputTask>> {
    let tasks = values(path, pipeline.block_field.as_deref(), pipeline.delivery.max_task_size)?;
    if tasks.is_empty() {
        tracing::warn!("{} holds no tasks", name(path));
    }
    Ok(tasks)
}

/// The JSON values of a file, however it was saved. Each must have a block number.
pub(crate) fn values(
    path: &Path,
    block_field: Option<&str>,
    max_size: u64,
) -> Result<Vec<InputTask>> {
    json::stream_tasks_within(open(path)?, block_field, max_size, memory::for_input())
        .map_err(|fault| Failure::usage(format!("{}:{}: {}", name(path), fault.line, fault.cause)))
}

/// The queue that the user named, if it is among `queues`, or else the only one there is.
pub(crate) fn choose_queue(named: Option<&str>, queues: &[&str], kind: &str) -> Result<String> {
    let problem = match (named, queues) {
        (Some(queue), _) if queues.contains(&queue) => return Ok(queue.to_owned()),
        (None, [only]) => return Ok((*only).to_owned()),
        (Some(queue), _) => format!("`{}` is not {kind}: use", printable(queue)),
        (None, _) => format!("choose {kind} with --queue:"),
    };
    Err(Failure::usage(format!("{problem} one of {}", queues.join(", "))))
}

pub(crate) fn entry_queue(named: Option<&str>, pipeline: &Pipeline) -> Result<String> {
    choose_queue(named, &pipeline.entry_queues(), "an entry queue")
}
