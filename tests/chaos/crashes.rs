//! Agents and collectors are killed or frozen.

use std::time::{Duration, SystemTime};

use proofmill_store::{Key, Kind};

use crate::fleet::{Fleet, LEASE, together};
use crate::support::{Process, Signal, until};

/// For a machine that is busy with other tests.
const SLACK: Duration = Duration::from_secs(1);

/// Kills `victims`, and checks that blocks 1 to `count` start again within the lease and a second.
fn fails_over(fleet: &Fleet, victims: &mut [Process], count: u64) {
    victims.iter_mut().for_each(Process::kill);
    let killed = SystemTime::now();
    for block in 1..=count {
        let took = fleet.start_of(block, 2).at.duration_since(killed).unwrap();
        println!("block {block} started again after {took:.2?}");
        assert!(took < LEASE + Duration::from_secs(1) + SLACK, "block {block} took {took:?}");
    }
    fleet.ends_with(count);
}

#[test]
fn a_dead_hosts_tasks_start_elsewhere_within_the_lease_and_a_second() {
    // The three members whose heartbeats have the lowest ids watch the rest.
    let mut names = ["a", "b", "c", "d", "e"];
    names.sort_by_key(|name| Key::named(Kind::Beat, &format!("agent/{name}")).id);
    let (monitors, last) = (&names[..3], &names[4..]);
    together([monitors, last], |victims| {
        let fleet = Fleet::new("");
        let count = victims.len() as u64;
        let blocks = || (1..=count).flat_map(|block| victims.iter().map(move |name| (block, name)));
        let _gates: Vec<_> = blocks().map(|(n, name)| fleet.gate(format!("{n}-{name}"))).collect();
        let mut doomed: Vec<_> = victims.iter().map(|name| fleet.agent(name, 1)).collect();
        fleet.project.submit(1..=count);
        until("all proofs to run", || fleet.starts().len() == victims.len());

        let others = names.iter().filter(|name| !victims.contains(name));
        let _others: Vec<_> = others.map(|name| fleet.agent(name, 3)).collect();
        let sorts_last = |name: &String| {
            let id = |member: String| Key::named(Kind::Beat, &member).id;
            id(format!("collector/{name}")) > id(format!("agent/{}", names[2]))
        };
        let _collector = fleet.collector(&(0..).map(|n| format!("c{n}")).find(sorts_last).unwrap());
        fails_over(&fleet, &mut doomed, count);
    });
}

#[test]
fn a_dead_hosts_task_goes_ahead_of_newer_work() {
    let fleet = Fleet::new("");
    let (_first, second, mut collector) = (fleet.gate("1-a"), fleet.gate(2), fleet.collector("c"));
    let mut a = fleet.agent("a", 1);
    fleet.project.submit(1..=6);
    fleet.start_of(1, 1);
    let _b = fleet.agent("b", 1);
    fleet.start_of(2, 1);
    a.kill();
    collector.wait_for_log("to be tried again");
    second.open();

    fleet.ends_with(6);
    let started: Vec<_> = fleet.starts().iter().map(|start| start.block).collect();
    assert_eq!(started, [1, 2, 1, 3, 4, 5, 6]);
}

#[test]
fn a_restart_frees_tasks_at_once_with_or_without_local_files() {
    // No test waits as long as this lease.
    let fleet = Fleet::new("lease = '10m'");
    let (gate, _collector, mut agent) = (fleet.gate(1), fleet.collector("c"), fleet.agent("a", 1));
    fleet.project.submit([1]);
    fleet.start_of(1, 1);
    for nth in [2, 3] {
        agent.kill();
        if nth == 3 {
            std::fs::rename(fleet.project.state(), fleet.project.path("lost")).unwrap();
        }
        let restarted = SystemTime::now();
        agent = fleet.agent("a", 1);
        let took = fleet.start_of(1, nth).at.duration_since(restarted).unwrap();
        println!("the task started again {took:.2?} after its agent");
    }
    gate.open();
    fleet.ends_with(1);
}

#[test]
fn a_late_result_from_a_frozen_host_counts_once() {
    let fleet = Fleet::new("");
    let [a_first, _a_second, _b_first] = ["1-a", "2-a", "1-b"].map(|gate| fleet.gate(gate));
    let (mut a, _collector) = (fleet.agent("a", 2), fleet.collector("c"));
    fleet.project.submit([1, 2]);
    until("both proofs to run", || fleet.starts().len() == 2);
    let mut b = fleet.agent("b", 2);
    a.signal(Signal::SIGSTOP);
    fleet.start_of(1, 2);
    b.wait_for_log("proved in");

    // Block 1 is still wanted when `a` wakes up. Block 2 is not.
    a_first.open();
    a.signal(Signal::SIGCONT);
    let results = fleet.ends_with(2);
    assert_eq!([0, 1].map(|index| results[index]["payload"][0]["agent"].clone()), ["a", "b"]);
    a.wait_for_log("joins again");
    a.wait_for_log("proved elsewhere");
    b.wait_for_log("proved elsewhere");
    assert_eq!(fleet.starts().len(), 4);
}

#[test]
fn collectors_that_freeze_wake_up_or_die_release_each_block_once() {
    let fleet = Fleet::new("");
    let [_a, _b, mut c, mut d] = fleet.members();
    fleet.project.submit(1..=30);
    c.signal(Signal::SIGSTOP);
    fleet.project.results(30);

    fleet.project.submit(31..=60);
    c.signal(Signal::SIGCONT);
    c.wait_for_log("joins again");
    fleet.project.submit(61..=90);
    d.kill();
    fleet.ends_with(90);
    fleet.assert_each_ran_once(90);
}

/// The simulation tries every point between two writes. This is the same on real processes.
#[test]
fn kills_at_random_moments_leave_tasks_that_can_be_run_again() {
    let fleet = Fleet::new("max_attempts = 100");
    fleet.attach(300 << 10);
    let start = |index: usize| match index % 2 {
        0 => fleet.agent("a", 3),
        _ => fleet.collector("c"),
    };
    let mut members = [0, 1].map(start);
    for round in 0..12 {
        let (before, first) = (fleet.starts().len(), round as u64 * 5 + 1);
        let padded = |block| format!("{{\"block\":{block},\"pad\":\"{}\"}}\n", "x".repeat(20_000));
        fleet
            .project
            .run_on("submit", (first..first + 5).map(padded).collect::<String>())
            .success();
        until("a proof to start", || fleet.starts().len() > before);
        std::thread::sleep(Duration::from_millis(fastrand::u64(..150)));
        members[round % 2].kill();
        members[round % 2] = start(round);
    }
    fleet.ends_with(60);
}
