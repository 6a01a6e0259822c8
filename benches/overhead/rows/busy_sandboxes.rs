//! What is left of the bare rate when each of many short commands gets a sandbox.

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Instant;

use tempfile::TempDir;

use crate::backend::Backend;
use crate::fleet::Fleet;
use crate::stamp;
use crate::table::Table;

const SLOTS: usize = 32;
const EACH: usize = 40;
const MILLIS: u64 = 100;

pub(super) fn run(table: &Table, backend: Backend) {
    let folder = TempDir::new().unwrap();
    let stamp = stamp::compile(folder.path());
    let [ours, bare, off] = table.rounds(["/s"; 3], || {
        let with = |sandbox| proofmill(backend, &stamp, sandbox);
        [with("required"), bare(&stamp), with("off")].map(|seconds| {
            assert!(seconds * 1e3 >= EACH as f64 * MILLIS as f64, "the command did not sleep");
            (SLOTS * EACH) as f64 / seconds
        })
    });
    let beside = [("bare", &bare), ("sandbox off", &off)];
    table.row("32 sandboxed slots, a 100 ms command", &ours, &beside);
}

fn proofmill(backend: Backend, stamp: &Path, sandbox: &'static str) -> f64 {
    let mut fleet = Fleet::proofmill(backend, &stamp::stage(stamp, MILLIS));
    fleet.sandbox = sandbox;
    fleet.add_agents(1, SLOTS, "");
    fleet.burst(fleet.naps(SLOTS * 4, 0));
    fleet.burst(fleet.naps(SLOTS * EACH, 0)).0
}

fn bare(stamp: &Path) -> f64 {
    let (folder, began) = (TempDir::new().unwrap(), Instant::now());
    let run = |number: usize| {
        let file = folder.path().join(number.to_string());
        assert!(Command::new(stamp).arg(file).arg(MILLIS.to_string()).status().unwrap().success());
    };
    thread::scope(|scope| {
        for slot in 0..SLOTS {
            scope.spawn(move || (slot * EACH..).take(EACH).for_each(run));
        }
    });
    began.elapsed().as_secs_f64()
}
