//! The longest time without assignments when the scheduler goes away.
//!
//! Tasks that take no time come steadily to hosts with slots to spare. None waits for a slot, so
//! none is staged, and each start needs a scheduler. The scheduler is a collector, so that no task
//! is lost with it.

use std::thread::{self, sleep};
use std::time::Duration;

use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Timestamp;
use proofmill_store::{Key, Kind};

use crate::backend::Backend;
use crate::client::{Arrival, Client};
use crate::fleet::{Fleet, IDLE_COLLECTOR, NAPS};
use crate::nap::Nap;
use crate::support::{Process, Signal, eventually};
use crate::table::{Figure, Table};

const AGENTS: usize = 2;
const SLOTS: usize = 8;
/// The time between two tasks, and so the least gap that can be seen.
const PACE: Duration = Duration::from_millis(10);
/// Tasks come for at least so long before the signal, and after a successor is due.
const MARGIN: Duration = Duration::from_secs(2);
/// What a cold successor has to read. No agent serves this stage.
const UNSERVED: &str = "[stage.unserved]\ninput = 'backlog'\noutput = 'never'\ncomposer = 'nap'\n";
const BACKLOG: u64 = 10_000;

/// Each successor, with the collectors and the waiting tasks that make its case.
const CASES: [(&str, usize, u64); 3] = [
    ("a warm standby, 10,000 tasks waiting", 2, BACKLOG),
    ("a cold agent, no task waiting", 1, 0),
    ("a cold agent, 10,000 tasks waiting", 1, BACKLOG),
];

pub(super) fn after_stop(table: &Table, backend: Backend) {
    for (case, collectors, backlog) in CASES {
        let [gap, before] =
            table.rounds([" ms"; 2], || gaps(backend, collectors, backlog, Signal::SIGTERM));
        let work = format!("No assignments after the scheduler stops, with {case}");
        table.row(&work, &gap, &[("the longest gap before", &before)]);
    }
}

pub(super) fn after_kill(table: &Table, backend: Backend) {
    let lease = Figure::exact(millis(Delivery::default().lease), " ms");
    for (case, collectors, backlog) in CASES {
        let [gap, before] =
            table.rounds([" ms"; 2], || gaps(backend, collectors, backlog, Signal::SIGKILL));
        let work = format!("No assignments after the scheduler is killed, with {case}");
        table.row(&work, &gap, &[("the lease", &lease), ("the longest gap before", &before)]);
    }
}

/// The most milliseconds between two starts: from the signal on, and before it.
fn gaps(backend: Backend, collectors: usize, backlog: u64, signal: Signal) -> [f64; 2] {
    let mut fleet = Fleet::proofmill(backend, &format!("{NAPS}{UNSERVED}{IDLE_COLLECTOR}"));
    let names: Vec<_> = (0..collectors).map(|place| format!("c{place}")).collect();
    let start = |name| fleet.project.daemon(&format!("collector --name {name}"));
    let mut collectors: Vec<_> = names.iter().map(start).collect();
    fleet.add_agents(AGENTS, SLOTS, "--stages nap");
    if backlog > 0 {
        let blocks = (1_000_000..).take(backlog as usize);
        fleet.submit(
            "backlog",
            &Vec::from_iter(blocks.map(|block| Nap { block, millis: 0 })),
            None,
        );
    }
    fleet.warm_up(AGENTS * SLOTS);
    let (place, standby) = eventually("the collectors to be elected", || {
        let status = fleet.status();
        let place = names.iter().position(|name| status["scheduler"] == **name)?;
        let standby = names.iter().find(|name| **name != names[place]);
        (status["standby"].as_str() == standby.map(String::as_str)).then_some((place, standby))
    });

    let Delivery { heartbeat, lease, .. } = Delivery::default();
    let outage = if signal == Signal::SIGKILL { lease } else { Duration::ZERO };
    let count = (MARGIN + heartbeat + outage + MARGIN).div_duration_f64(PACE) as usize;
    let (url, scheduler) = (&fleet.project.nats, (&*names[place], &collectors[place]));
    let signalled = thread::scope(|scope| {
        let signalling = scope.spawn(|| signal_after_heartbeat(url, scheduler, signal));
        fleet.submit("tasks", &fleet.naps(count, 0), Some(PACE));
        signalling.join().unwrap()
    });
    assert!(!collectors[place].is_running(), "the scheduler outlasted the tasks");
    let mut starts: Vec<_> = fleet.client.results(count).iter().map(Arrival::began).collect();

    fleet.assert_no_agent_went_alone();
    let status = fleet.status();
    let successor = status["scheduler"].as_str().expect("no scheduler has taken over");
    assert!(standby.map_or(successor != names[place], |name| successor == name), "{status}");
    starts.sort();
    let (before, last) = (starts.partition_point(|&start| start <= signalled), starts[count - 1]);
    assert!(before > 1 && last.since(signalled) > outage, "the signal missed the tasks");
    [longest_gap(&starts[before - 1..]), longest_gap(&starts[..before])]
}

/// That is the worst moment to die.
fn signal_after_heartbeat(url: &str, (name, process): (&str, &Process), it: Signal) -> Timestamp {
    let (client, key) =
        (Client::connect(url), Key::named(Kind::Beat, &format!("collector/{name}")));
    sleep(MARGIN);
    client.overhear(format!("proofmill.bench.rec.{key}"));
    let signalled = Timestamp::now();
    process.signal(it);
    signalled
}

fn longest_gap(starts: &[Timestamp]) -> f64 {
    millis(starts.windows(2).map(|pair| pair[1].since(pair[0])).max().unwrap())
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
