//! What past reorgs cost a daemon at its start, and what a large group costs a collector.

use std::time::Duration;

use proofmill_pipeline::task::Timestamp;

use crate::backend::Backend;
use crate::fleet::{Fleet, NAPS};
use crate::nap::Nap;
use crate::support::until;
use crate::table::{Table, percentile};
use crate::usage::cpu_seconds;

const REORGS: u64 = 365;
const BACKLOG: u64 = 20_000;
/// The blocks before this are for the tasks that are timed.
const FIRST_OF_BACKLOG: u64 = 1_000_000;
const STARTS: usize = 3;
const NEVER_ENDS: u64 = 3_600_000;

const INPUTS: u64 = 10_000;
const INPUT_PACE: Duration = Duration::from_micros(500);

/// A collector that gathers `count` inputs of each block.
fn gathering(count: u64) -> String {
    let queues = "input = 'parts'\noutput = 'groups'";
    format!("[collector.gather]\n{queues}\nstrategy = 'match'\ncount = {count}\n")
}

pub(super) fn after_reorgs(table: &Table) {
    let fleets = [REORGS, 0].map(with_backlog);
    let daemons = [
        ("An agent", "agent --sandbox required --slots 1", "tasks", 1),
        ("A collector", "collector", "parts", 2),
    ];
    for (daemon, words, queue, inputs) in daemons {
        let start = |fleet| millis_to_first_result(fleet, words, queue, inputs);
        let [after, without] = table.rounds([" ms"; 2], || {
            let turns = [(); STARTS].map(|()| fleets.each_ref().map(start));
            [0, 1].map(|fleet| percentile(&turns.map(|turn| turn[fleet]), 50))
        });
        let work =
            format!("{daemon}'s start behind a backlog of 20,000, after {REORGS} reorgs, unsynced");
        table.row(&work, &after, &[("after none", &without)]);
    }
}

fn with_backlog(reorgs: u64) -> Fleet {
    let fleet = Fleet::proofmill(Backend::UNSYNCED, &format!("{NAPS}{}", gathering(2)));
    (1..=reorgs).for_each(|reorg| fleet.cancel(reorg * 10));
    fleet.client.results(reorgs as usize);
    let blocks = FIRST_OF_BACKLOG..FIRST_OF_BACKLOG + BACKLOG;
    let backlog: Vec<_> = blocks.map(|block| Nap { block, millis: NEVER_ENDS }).collect();
    ["tasks", "parts"].into_iter().for_each(|queue| fleet.submit(queue, &backlog, None));
    fleet
}

/// The result is of the oldest block, which a daemon knows only once it has read the whole backlog.
fn millis_to_first_result(fleet: &Fleet, words: &str, queue: &str, inputs: usize) -> f64 {
    fleet.submit(queue, &fleet.naps(1, 0).repeat(inputs), None);
    let began = Timestamp::now();
    let _daemon = fleet.project.start(&mut fleet.project.command(words));
    fleet.client.results(1)[0].at.since(began).as_secs_f64() * 1e3
}

pub(super) fn large_group(table: &Table) {
    let [large, small] = table.rounds([" µs"; 2], || [INPUTS, 100].map(micros_an_input));
    let work = "A collector's CPU time an input, in a group of 10,000, unsynced";
    table.row(work, &large, &[("of 100", &small)]);
}

fn micros_an_input(group: u64) -> f64 {
    let fleet = Fleet::proofmill(Backend::UNSYNCED, &gathering(group));
    let collector = fleet.project.daemon("collector");
    let parts: Vec<_> = (0..INPUTS).map(|part| Nap { block: part / group, millis: 0 }).collect();
    fleet.submit("parts", &parts, Some(INPUT_PACE));
    fleet.client.results((INPUTS / group) as usize);
    // A group's result is out before its inputs are removed, which is part of their cost.
    until("the inputs to be removed", || fleet.status()["queues"][0]["waiting"] == 0);
    cpu_seconds([&collector]) * 1e6 / INPUTS as f64
}
