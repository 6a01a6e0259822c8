//! How much of their time slots spend on proving, as slots and hosts are added.

use crate::backend::Backend;
use crate::fleet::{Fleet, System};
use crate::table::Table;
use crate::traffic::messages_per_second_at_rest;

/// A prover's time, and the tasks that each slot gets.
const PROVERS: [(u64, usize); 4] = [(0, 100), (100, 20), (1000, 5), (5000, 2)];

pub(super) fn slots(table: &Table, backend: Backend) {
    for (millis, each) in PROVERS {
        let [one, eight, all, all_floor, apart, apart_floor] = table.rounds(["%"; 6], || {
            let rate = |system, agents: usize, slots| {
                let (fleet, count) =
                    (Fleet::warm(system, backend, agents, slots), agents * slots * each);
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

/// The hardest of those cases for a scheduler, alone.
pub(super) fn small_hosts(table: &Table, backend: Backend) {
    const AGENTS: usize = 32;
    const EACH: usize = 50;
    const MILLIS: u64 = 100;
    let [ours, floor] = table.rounds(["%"; 2], || {
        [System::Proofmill, System::Floor].map(|system| {
            let fleet = Fleet::warm(system, backend, AGENTS, 1);
            let (seconds, _) = fleet.burst(fleet.naps(AGENTS * EACH, MILLIS));
            100.0 * EACH as f64 * (MILLIS as f64 / 1e3) / seconds
        })
    });
    table.row("Efficiency, 100 ms provers, 32 agents of one slot", &ours, &[("floor", &floor)]);
}

pub(super) fn hosts(table: &Table, backend: Backend) {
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
        let mut fleet = Fleet::proofmill(backend, crate::fleet::NAPS);
        let [few, many] = [AGENTS / 4, AGENTS].map(|agents| {
            fleet.add_agents(agents - fleet.agents.len(), SLOTS, "");
            messages_per_second_at_rest(&fleet) / agents as f64
        });
        fleet.warm_up(AGENTS * SLOTS);
        let (ours, [server, agents]) = fleet.cpu_seconds_during(|| efficiency(&fleet));
        drop(fleet);
        let floor = efficiency(&Fleet::warm(System::Floor, backend, AGENTS, SLOTS));
        [few, many, ours, floor, server * 1e3 / TASKS as f64, agents * 1e3 / TASKS as f64]
    });
    let work = "Efficiency, 5000 ms provers, 128 agents of 8 slots";
    table.row(work, &ours, &[("floor", &floor)]);
    table.row("… the server's CPU time a task", &server, &[("the agents'", &agents)]);
    let work = "Messages at rest for each of 128 hosts";
    table.row(work, &many, &[("for each of 32", &few)]);
}
