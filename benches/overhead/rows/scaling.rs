//! How much of their time slots spend on proving, as slots and hosts are added.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::fleet::{Backend, Fleet, System};
use crate::table::Table;
use crate::usage::{get, logged_address};

/// A prover's time, and the tasks that each slot gets.
const PROVERS: [(u64, usize); 4] = [(0, 100), (100, 20), (1000, 5), (5000, 2)];

pub(super) fn slots(table: &Table) {
    for (millis, each) in PROVERS {
        let [one, eight, all, all_floor, apart, apart_floor] = table.rounds(["%"; 6], || {
            let rate = |system, agents: usize, slots| {
                let (fleet, count) =
                    (Fleet::warm(system, Backend::OneServer, agents, slots), agents * slots * each);
                each as f64 / fleet.burst(fleet.naps(count, millis)).0
            };
            let one = rate(System::Proofmill, 1, 1);
            // No rate is ideal for a prover that takes no time, so one slot's stands in.
            let [ideal, floor_ideal] = match millis {
                0 => [one, rate(System::Floor, 1, 1)],
                _ => [1e3 / millis as f64; 2],
            };
            let shares = [
                one / ideal,
                rate(System::Proofmill, 1, 8) / ideal,
                rate(System::Proofmill, 1, 32) / ideal,
                rate(System::Floor, 1, 32) / floor_ideal,
                rate(System::Proofmill, 32, 1) / ideal,
                rate(System::Floor, 32, 1) / floor_ideal,
            ];
            shares.map(|share| share * 100.0)
        });
        let work = format!("Efficiency, {millis} ms provers, 32 slots");
        let beside = [("floor", &all_floor), ("8 slots", &eight), ("1 slot", &one)];
        table.row(&work, &all, &beside);
        table.row("… 32 agents of one slot", &apart, &[("floor", &apart_floor)]);
    }
}

pub(super) fn hosts(table: &Table) {
    const AGENTS: usize = 128;
    const SLOTS: usize = 8;
    const EACH: usize = 4;
    const SECONDS: u64 = 5;
    const TASKS: usize = AGENTS * SLOTS * EACH;
    let efficiency = |fleet: &Fleet| {
        let (seconds, _) = fleet.burst(fleet.naps(TASKS, SECONDS * 1000));
        100.0 * EACH as f64 * SECONDS as f64 / seconds
    };
    let units = ["/s", "/s", "%", "%", " ms", " ms"];
    let [few, many, ours, floor, server, agents] = table.rounds(units, || {
        let mut fleet = Fleet::proofmill(Backend::OneServer, crate::fleet::NAPS);
        let [few, many] = [AGENTS / 4, AGENTS].map(|agents| {
            fleet.add_agents(agents - fleet.agents.len(), SLOTS, "");
            messages_per_second(&fleet) / agents as f64
        });
        fleet.warm_up(AGENTS * SLOTS);
        let (ours, [server, agents]) = fleet.cpu_seconds_during(|| efficiency(&fleet));
        drop(fleet);
        let floor = efficiency(&Fleet::warm(System::Floor, Backend::OneServer, AGENTS, SLOTS));
        [few, many, ours, floor, server * 1e3 / TASKS as f64, agents * 1e3 / TASKS as f64]
    });
    let work = "Efficiency, 5000 ms provers, 128 agents of 8 slots";
    table.row(work, &ours, &[("floor", &floor)]);
    table.row("… the server's CPU time a task", &server, &[("the agents'", &agents)]);
    let work = "Messages at rest for each of 128 hosts";
    table.row(work, &many, &[("for each of 32", &few)]);
}

/// To and from the server, once the fleet has settled.
fn messages_per_second(fleet: &Fleet) -> f64 {
    let address = logged_address(&fleet.servers[0].process, "Starting http monitor on ");
    let count = || {
        sleep(Duration::from_secs(3));
        let figures: serde_json::Value = serde_json::from_str(&get(address, "/varz")).unwrap();
        let messages = ["in_msgs", "out_msgs"].map(|way| figures[way].as_f64().unwrap());
        (messages[0] + messages[1], Instant::now())
    };
    let ((before, began), (after, ended)) = (count(), count());
    (after - before) / (ended - began).as_secs_f64()
}
