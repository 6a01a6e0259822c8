//! The archives in `fixtures/`, which the release wrote.

use std::path::{Path, PathBuf};
use std::process::Command;

use proofmill_pipeline::task::Id;
use serde_json::Value;

use crate::support::{Project, Server};

pub(crate) fn archive(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/compat/fixtures/{name}.tar.gz"))
}

/// Unpacks into the project's folder, and gives the results that the release had printed. The
/// provers' log, `shared/proved`, goes on where it was.
pub(crate) fn unpack(project: &Project, name: &str) -> Vec<Value> {
    let mut tar = Command::new("tar");
    tar.args(["--extract", "--no-same-owner", "--file"]).arg(archive(name));
    assert!(tar.current_dir(project.path("")).status().unwrap().success());
    project.lines("printed.jsonl").iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A server whose streams are in the project's folder `jetstream`.
pub(crate) fn server(project: &Project, version: &str) -> Server {
    Server::with(version, &format!("jetstream {{ store_dir: {:?} }}", project.path("")))
}

/// Where the release keeps this project's outboxes. Recording fails if this is not so.
pub(crate) fn outboxes(project: &Project) -> PathBuf {
    let folder = project.path("").canonicalize().unwrap();
    let hash = Id::named("folder").with(folder.as_os_str().as_encoded_bytes()).as_u128() as u32;
    project.state().join(format!("pipelines/compat-{hash:08x}/outbox"))
}
