//! The crate against the stand-in NVML library, through the real nvml-wrapper path.

mod classes;
mod discovery;
mod foreign;
mod health;
#[path = "../../../tests/nvml/mod.rs"]
mod nvml;
mod watch;

use std::{env, path::PathBuf, process::Command, thread};

use nvml::{Card, Host};

/// Gives the calling test a host with these `cards`, in [a process of its own](in_own_process).
fn on_host(cards: &[Card]) -> Option<Host> {
    in_own_process(&[]).map(|folder| Host::at(&folder, cards))
}

/// The loader reads its path once, as a process starts. So the calling test runs again, through the
/// `launcher` command. There it gets the empty folder that libraries are first sought in, and here
/// it gets `None` once it has passed there.
fn in_own_process(launcher: &[&str]) -> Option<PathBuf> {
    const FOLDER: &str = "HARDWARE_TEST_FOLDER";
    if let Some(folder) = env::var_os(FOLDER) {
        return Some(folder.into());
    }
    let folder = tempfile::tempdir().expect("create a folder");
    let output = Command::new("env")
        .args(launcher)
        .arg(env::current_exe().expect("find the test binary"))
        .args(["--exact", thread::current().name().expect("tests run on named threads")])
        .envs([(FOLDER, folder.path()), ("LD_LIBRARY_PATH", folder.path())])
        .output()
        .expect("run the test again");
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && out.contains("1 passed"), "{out}{errors}");
    None
}

#[track_caller]
fn assert_says(text: impl ToString, expected: &str) {
    let text = text.to_string();
    assert!(text.contains(expected), "{text:?} does not say {expected:?}");
}
