//! The memory of a working agent that leaves the scheduling to a collector.

use std::thread::sleep;
use std::time::Duration;

use proofmill_pipeline::task::Timestamp;
use tempfile::TempDir;

use crate::backend::Backend;
use crate::fleet::{Fleet, IDLE_COLLECTOR};
use crate::stamp;
use crate::support::until;
use crate::table::Table;
use crate::usage::megabytes;

const SMALL: usize = 1000;
const LARGE: usize = 50_000;
const SLOTS: usize = 8;
/// So long that the backlog hardly shrinks.
const MILLIS: u64 = 1000;
const SETTLING: Duration = Duration::from_secs(3);

pub(super) fn run(table: &Table, backend: Backend) {
    let folder = TempDir::new().unwrap();
    let stage = stamp::stage(&stamp::compile(folder.path()), MILLIS);
    let [small, small_scheduler, large, large_scheduler] = table.rounds([" MB"; 4], || {
        [SMALL, LARGE].map(|backlog| measure(backend, &stage, backlog)).concat().try_into().unwrap()
    });
    let work = "Memory of an agent that is not the scheduler, behind a backlog of 50,000";
    table.row(work, &large, &[("of 1,000", &small)]);
    table.row("… of the collector that is", &large_scheduler, &[("of 1,000", &small_scheduler)]);
}

/// The megabytes of the agent and of the collector.
fn measure(backend: Backend, stage: &str, backlog: usize) -> [f64; 2] {
    let mut fleet = Fleet::proofmill(backend, &format!("{stage}{IDLE_COLLECTOR}"));
    // Most of an agent's memory is code, so the benchmark's own must not be among it.
    fleet.project.binary = env!("CARGO_BIN_EXE_proofmill").into();
    let collector = fleet.project.daemon("collector --name c0");
    until("the collector to schedule", || fleet.status()["scheduler"] == "c0");
    fleet.add_agents(1, SLOTS, "");
    fleet.submit("tasks", &fleet.naps(backlog, 0), None);
    sleep(SETTLING);
    // An agent that has stopped working would be small for the wrong reason.
    let settled = Timestamp::now();
    while fleet.client.results(1)[0].at < settled {}
    let memory = [&fleet.agents[0], &collector].map(megabytes);

    fleet.assert_no_agent_went_alone();
    assert!(!fleet.agents[0].stderr().contains("is the scheduler"), "the agent was elected");
    let status = fleet.status();
    assert!(status["scheduler"] == "c0" && status["standby"].is_null(), "{status}");
    let queues = status["queues"].as_array().unwrap().iter();
    let waiting: u64 = queues.map(|queue| queue["waiting"].as_u64().unwrap()).sum();
    assert!(waiting as usize >= backlog * 9 / 10, "only {waiting} of {backlog} tasks still wait");
    memory
}
