//! Tasks that take no time, as fast as four agents of eight slots can do them.

use crate::backend::Backend;
use crate::fleet::{Fleet, System};
use crate::table::Table;

struct Run {
    per_second: f64,
    /// CPU time for each task.
    server_micros: f64,
    agent_micros: f64,
}

pub(super) fn on_one_server(table: &Table) {
    for (work, backend, count) in [
        ("No-op tasks, one replica that syncs each write", Backend::SHIPPED, 2000),
        ("No-op tasks, one replica, unsynced", Backend::UNSYNCED, 10_000),
    ] {
        let [rate, floor, server, floor_server, agents, floor_agents] =
            table.rounds(["/s", "/s", " µs", " µs", " µs", " µs"], || {
                let [ours, floor] = both(backend, count);
                [
                    ours.per_second,
                    floor.per_second,
                    ours.server_micros,
                    floor.server_micros,
                    ours.agent_micros,
                    floor.agent_micros,
                ]
            });
        table.row(work, &rate, &[("floor", &floor)]);
        table.row("… the server's CPU time a task", &server, &[("floor", &floor_server)]);
        table.row("… the agents' CPU time a task", &agents, &[("floor", &floor_agents)]);
    }
}

pub(super) fn on_three_servers(table: &Table, backend: Backend) {
    let backend = Backend { clustered: true, ..backend };
    let [rate, floor] = table.rounds(["/s"; 2], || both(backend, 4000).map(|run| run.per_second));
    table.row("No-op tasks, three replicas", &rate, &[("floor", &floor)]);
}

fn both(backend: Backend, count: usize) -> [Run; 2] {
    [System::Proofmill, System::Floor].map(|system| {
        let fleet = Fleet::warm(system, backend, 4, 8);
        let ((seconds, _), cpu) = fleet.cpu_seconds_during(|| fleet.burst(fleet.naps(count, 0)));
        let [server_micros, agent_micros] = cpu.map(|seconds| seconds * 1e6 / count as f64);
        Run { per_second: count as f64 / seconds, server_micros, agent_micros }
    })
}
