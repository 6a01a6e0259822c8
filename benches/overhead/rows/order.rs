//! How far tasks start from their places in line, when they take no time.

use crate::backend::Backend;
use crate::client::Arrival;
use crate::fleet::{Fleet, System};
use crate::table::Table;

const SLOTS: usize = 32;
const TASKS: usize = 2000;

pub(super) fn run(table: &Table, backend: Backend) {
    for (hosts, spread) in [(1, "one host"), (4, "four hosts")] {
        let [ours, floor] = table.rounds([" places"; 2], || {
            [System::Proofmill, System::Floor].map(|system| {
                let fleet = Fleet::warm(system, backend, hosts, SLOTS / hosts);
                mean_distance(fleet.burst(fleet.naps(TASKS, 0)).1)
            })
        });
        let work = format!("A start's mean distance from its place in line, 32 slots on {spread}");
        table.row(&work, &ours, &[("floor", &floor)]);
    }
}

fn mean_distance(mut results: Vec<Arrival>) -> f64 {
    results.sort_by_cached_key(Arrival::began);
    let first = results.iter().map(|result| result.block).min().unwrap();
    let distances = (first..).zip(&results).map(|(due, result)| result.block.abs_diff(due));
    distances.sum::<u64>() as f64 / results.len() as f64
}
