//! The messages that a task costs, in a small fleet and in a large one.

use std::thread::sleep;
use std::time::Duration;

use crate::backend::Backend;
use crate::fleet::{Fleet, System};
use crate::table::Table;
use crate::traffic::{messages_during, messages_per_second_at_rest};

const SLOTS: usize = 2;
const TASKS: usize = 384;
const MILLIS: u64 = 200;

pub(super) fn run(table: &Table, backend: Backend) {
    let [few, few_floor, many, many_floor] = table.rounds([""; 4], || {
        let both = |hosts| [System::Proofmill, System::Floor].map(|it| a_task(it, backend, hosts));
        [4, 48].map(both).concat().try_into().unwrap()
    });
    table.row("Bus messages a task, with 4 hosts", &few, &[("floor", &few_floor)]);
    table.row("… with 48 hosts", &many, &[("with 4", &few), ("floor", &many_floor)]);
}

/// From its submission to the delivery of its result, net of the traffic at rest.
fn a_task(system: System, backend: Backend, hosts: usize) -> f64 {
    let fleet = Fleet::warm(system, backend, hosts, SLOTS);
    let at_rest = messages_per_second_at_rest(&fleet);
    let (messages, seconds) = messages_during(&fleet, || {
        let (seconds, _) = fleet.burst(fleet.naps(TASKS, MILLIS));
        // Some writes follow a task's result, and the traffic at rest is even only over whole seconds.
        sleep(Duration::from_secs_f64(seconds.ceil() + 1.0 - seconds));
    });
    fleet.assert_no_agent_went_alone();
    let net = (messages - at_rest * seconds) / TASKS as f64;
    assert!(net >= 2.0, "{net} messages cannot carry a task, so the fleet was not at rest");
    net
}
