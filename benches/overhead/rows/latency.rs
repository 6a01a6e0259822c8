//! From submit to result, on a fleet that is all but idle.

use crate::backend::Backend;
use crate::client::{Arrival, Stamps};
use crate::fleet::{Fleet, System};
use crate::table::{Table, percentile};

pub(super) const AGENTS: usize = 10;

pub(super) fn run(table: &Table, backend: Backend) {
    for (rate, count) in [(10, 100), (50, 200), (100, 300)] {
        let [p50, p99, plain_p50, plain_p99, floor_p50, floor_p99] =
            table.rounds([" ms"; 6], || {
                let fleet = Fleet::warm(System::Proofmill, backend, AGENTS, 1);
                let [p50, p99] = percentiles(fleet.paced(fleet.naps(count, 0), rate));
                let [plain_p50, plain_p99] = percentiles(fleet.published(
                    "proofmill.bench.in.tasks",
                    fleet.naps(count, 0),
                    rate,
                ));
                drop(fleet);
                let floor = Fleet::warm(System::Floor, backend, AGENTS, 1);
                let [floor_p50, floor_p99] = percentiles(floor.paced(floor.naps(count, 0), rate));
                [p50, p99, plain_p50, plain_p99, floor_p50, floor_p99]
            });
        let work = format!("Submit to result, {rate} tasks/s");
        let beside = |floor, plain| [("floor", floor), ("from a plain client", plain)];
        let (p50_beside, p99_beside) =
            (beside(&floor_p50, &plain_p50), beside(&floor_p99, &plain_p99));
        table.row(&format!("{work}, P50"), &p50, &p50_beside);
        table.row(&format!("{work}, P99"), &p99, &p99_beside);
    }
}

fn percentiles((sent, results): (Stamps, Vec<Arrival>)) -> [f64; 2] {
    let millis = |result: &Arrival| result.at.since(sent[&result.block]).as_secs_f64() * 1e3;
    let millis: Vec<_> = results.iter().map(millis).collect();
    [50, 99].map(|percent| percentile(&millis, percent))
}
