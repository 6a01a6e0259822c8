//! The scheduler's logic alone, for a fleet far larger than one machine could run.

use std::process::{Command, Stdio};

use crate::model::{self, Figures};
use crate::table::Table;

pub(super) fn run(table: &Table) {
    let [rate, bytes, reports, events, small_rate, small_bytes] =
        table.rounds(["/s", " B", "", "", "/s", " B"], || {
            let (large, small) = (measure(10_000, 1_000_000), measure(1000, 100_000));
            [
                large.decisions_per_second,
                large.bytes_per_task,
                large.reports_per_decision,
                large.events_per_decision,
                small.decisions_per_second,
                small.bytes_per_task,
            ]
        });
    let work = "Decisions of the logic alone, with 10,000 GPUs and a million waiting tasks";
    table.row(work, &rate, &[("with a tenth of each", &small_rate)]);
    table.row("… its memory a waiting task", &bytes, &[("with a tenth of each", &small_bytes)]);
    table.row("… the reports that it took in for a decision", &reports, &[]);
    table.row("… the watch's events that it took in for a decision", &events, &[]);
}

/// In a process of its own, since memory that an earlier round has freed would hide the growth.
fn measure(gpus: usize, waiting: u64) -> Figures {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([model::ROLE, &gpus.to_string(), &waiting.to_string()]);
    let ended = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(ended.status.success(), "the model of the fleet failed: {}", ended.status);
    serde_json::from_slice(&ended.stdout).unwrap()
}
