//! Tasks that take no time, as fast as four agents of eight slots can do them.

use crate::client::Arrival;
use crate::fleet::{Backend, Fleet, System};
use crate::table::Table;

struct Run {
    per_second: f64,
    /// CPU time for each task.
    server_micros: f64,
    agent_micros: f64,
    displacement: f64,
}

pub(super) fn on_one_server(table: &Table) {
    let units = ["/s", "/s", " µs", " µs", " µs", " µs", " places"];
    let [rate, floor, server, floor_server, agents, floor_agents, displacement] =
        table.rounds(units, || {
            let [ours, floor] = both(Backend::OneServer, 10_000);
            [
                ours.per_second,
                floor.per_second,
                ours.server_micros,
                floor.server_micros,
                ours.agent_micros,
                floor.agent_micros,
                ours.displacement,
            ]
        });
    table.row("No-op tasks, one replica", &rate, &[("floor", &floor)]);
    table.row("… the server's CPU time a task", &server, &[("floor", &floor_server)]);
    table.row("… the agents' CPU time a task", &agents, &[("floor", &floor_agents)]);
    table.row("… a start's mean distance from its place in line", &displacement, &[]);
}

pub(super) fn on_durable_buses(table: &Table) {
    for (work, backend, count) in [
        ("three replicas", Backend::ThreeServers, 4000),
        ("one replica that syncs each write", Backend::Syncing, 1000),
    ] {
        let [rate, floor] =
            table.rounds(["/s"; 2], || both(backend, count).map(|run| run.per_second));
        table.row(&format!("No-op tasks, {work}"), &rate, &[("floor", &floor)]);
    }
}

fn both(backend: Backend, count: usize) -> [Run; 2] {
    [System::Proofmill, System::Floor].map(|system| {
        let fleet = Fleet::warm(system, backend, 4, 8);
        let ((seconds, results), cpu) =
            fleet.cpu_seconds_during(|| fleet.burst(fleet.naps(count, 0)));
        let [server_micros, agent_micros] = cpu.map(|seconds| seconds * 1e6 / count as f64);
        let (per_second, displacement) = (count as f64 / seconds, displacement(results));
        Run { per_second, server_micros, agent_micros, displacement }
    })
}

fn displacement(mut results: Vec<Arrival>) -> f64 {
    results.sort_by_cached_key(Arrival::began);
    let first = results.iter().map(|result| result.block).min().unwrap();
    let distances = (first..).zip(&results).map(|(due, result)| result.block.abs_diff(due));
    distances.sum::<u64>() as f64 / results.len() as f64
}
