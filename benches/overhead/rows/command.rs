//! Starting a trivial command, beside other systems that do.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use proofmill_pipeline::task::Timestamp;
use serde::Deserialize;
use tempfile::TempDir;

use crate::backend::Backend;
use crate::client::Arrival;
use crate::fleet::Fleet;
use crate::stamp;
use crate::table::{Figure, Table, percentile};

const SLOTS: usize = 8;
/// So many commands, at this rate, give the time to start.
const PACED: usize = 100;
const RATE: u32 = 25;
/// So many at once give the rate.
const BURST: usize = 1000;
const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches");

#[derive(Deserialize)]
struct Run {
    millis: Vec<f64>,
    per_second: f64,
}

pub(super) fn run(table: &Table, backend: Backend) {
    let folder = TempDir::new().unwrap();
    let stamp = stamp::compile(folder.path());

    let units = [" ms", " ms", " ms", " ms", " ms", "/s", "/s", "/s", "/s", "/s"];
    let figures = table.rounds(units, || {
        let runs = [
            proofmill(backend, &stamp, "required"),
            peer("celery", &stamp),
            peer("hyperqueue", &stamp),
            bare(&stamp),
            proofmill(backend, &stamp, "off"),
        ];
        let starts = runs.iter().map(|run| percentile(&run.millis, 50));
        let rates = runs.iter().map(|run| run.per_second);
        starts.chain(rates).collect::<Vec<_>>().try_into().unwrap()
    });
    let ([starts, rates], []) = figures.as_chunks() else { unreachable!() };
    row(table, "submit to start", starts, f64::lt);
    row(table, "rate", rates, f64::gt);
}

/// The better peer comes first, as the one that the ratio refers to.
fn row(table: &Table, what: &str, of: &[Figure; 5], beats: fn(&f64, &f64) -> bool) {
    let [ours, celery, hyperqueue, bare, off] = of;
    let mut beside =
        [("Celery", celery), ("HyperQueue", hyperqueue), ("bare", bare), ("sandbox off", off)];
    if beats(&hyperqueue.median(), &celery.median()) {
        beside.swap(0, 1);
    }
    table.row(&format!("A command in the sandbox, {what}"), ours, &beside);
}

fn proofmill(backend: Backend, stamp: &Path, sandbox: &'static str) -> Run {
    let mut fleet = Fleet::proofmill(backend, &stamp::stage(stamp, 0));
    fleet.sandbox = sandbox;
    fleet.add_agents(1, SLOTS, "");
    fleet.burst(fleet.naps(SLOTS * 8, 0));
    let (sent, results) = fleet.paced(fleet.naps(PACED, 0), RATE);
    let millis = results.iter().map(|result| millis(sent[&result.block], result.began())).collect();
    let (began, (_, results)) = (Timestamp::now(), fleet.burst(fleet.naps(BURST, 0)));
    Run { millis, per_second: per_second(began, results.iter().map(Arrival::began)) }
}

fn peer(name: &str, stamp: &Path) -> Run {
    let peers = env::var_os("PEERS").expect("benches/run installs the peers, and says where");
    let (folder, mut command) = (TempDir::new().unwrap(), Command::new("unshare"));
    command.args(["--net", "--uts"]).arg(Path::new(&peers).join("bin/python"));
    command.args(["-B", &format!("{HERE}/peers/measure.py"), name]).arg(stamp);
    command.args([SLOTS, PACED, RATE as usize, BURST].map(|number| number.to_string()));
    let ended = command.env("PYTHONDONTWRITEBYTECODE", "1").current_dir(&folder).output().unwrap();
    assert!(ended.status.success(), "{name}: {}", String::from_utf8_lossy(&ended.stderr));
    serde_json::from_slice(&fs::read(folder.path().join("figures.json")).unwrap()).unwrap()
}

fn bare(stamp: &Path) -> Run {
    let folder = TempDir::new().unwrap();
    let run = |number: usize| {
        let file = folder.path().join(number.to_string());
        assert!(Command::new(stamp).arg(&file).status().unwrap().success());
        file
    };
    let start = |file: PathBuf| Timestamp(fs::read_to_string(file).unwrap().parse().unwrap());
    let paced = (BURST..BURST + PACED).map(|number| {
        thread::sleep(Duration::from_secs(1) / RATE);
        millis(Timestamp::now(), start(run(number)))
    });
    let (millis, began) = (paced.collect(), Timestamp::now());
    let files = thread::scope(|scope| {
        let share = |slot| (slot..BURST).step_by(SLOTS).map(run).collect::<Vec<_>>();
        let slots: Vec<_> = (0..SLOTS).map(|slot| scope.spawn(move || share(slot))).collect();
        slots.into_iter().flat_map(|slot| slot.join().unwrap()).collect::<Vec<_>>()
    });
    Run { millis, per_second: per_second(began, files.into_iter().map(start)) }
}

fn millis(sent: Timestamp, started: Timestamp) -> f64 {
    started.since(sent).as_secs_f64() * 1e3
}

fn per_second(began: Timestamp, starts: impl Iterator<Item = Timestamp>) -> f64 {
    BURST as f64 / starts.max().unwrap().since(began).as_secs_f64()
}
