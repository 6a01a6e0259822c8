//! What a long queue costs, in time for each task and in memory.

use std::thread::sleep;
use std::time::Duration;

use crate::backend::Backend;
use crate::fleet::{Fleet, NAPS};
use crate::support::until;
use crate::table::Table;
use crate::usage::megabytes;

const AGENTS: usize = 4;
/// The first results come while provers start, and from records that agents have at hand.
const SKIPPED: usize = 4000;
const TIMED: usize = 5000;

pub(super) fn run(table: &Table) {
    let [short, long, bytes] = table.rounds([" µs", " µs", " B"], || {
        let ((short, _), (long, bytes)) = (measure(10_000), measure(100_000));
        [short, long, bytes]
    });
    let work = "Time a task, behind a backlog of 100,000, unsynced";
    table.row(work, &long, &[("of 10,000", &short)]);
    table.row("… the largest agent's memory a waiting task", &bytes, &[]);
}

/// Microseconds for each task, while `backlog` wait on average, and bytes for each that waits.
fn measure(backlog: usize) -> (f64, f64) {
    let waiting = backlog + SKIPPED + TIMED / 2;
    let deep = format!("[delivery]\nmax_depth = 200000\n{NAPS}");
    let mut fleet = Fleet::proofmill(Backend::UNSYNCED, &deep);
    fleet.add_agents(AGENTS, 8, "");
    fleet.warm_up(AGENTS * 8);
    let tell_all = |order: &str| {
        (0..AGENTS).for_each(|agent| _ = fleet.project.run(&format!("{order} a{agent}")).success());
    };
    let largest = || {
        // Agents that lag behind the submission are still at work.
        until("the agents to rest", || {
            let (_, [_, agents]) = fleet.cpu_seconds_during(|| sleep(Duration::from_millis(500)));
            agents < 0.05
        });
        fleet.agents.iter().map(megabytes).fold(0.0, f64::max)
    };
    tell_all("drain");
    let before = largest();
    fleet.submit("tasks", &fleet.naps(waiting, 0), None);
    let bytes = (largest() - before) * 1e6 / waiting as f64;
    tell_all("drain --undo");
    let results = fleet.client.results(SKIPPED + TIMED);
    let time = results[SKIPPED + TIMED - 1].at.since(results[SKIPPED - 1].at);
    (time.as_secs_f64() * 1e6 / TIMED as f64, bytes)
}
