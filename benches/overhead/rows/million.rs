//! `run` on a million blocks: how soon it starts, and how much memory it takes.

use std::thread::sleep;
use std::time::Duration;

use proofmill_pipeline::task::Timestamp;
use serde::Deserialize;

use crate::fleet::NAPS;
use crate::support::Project;
use crate::table::{Figure, Table};
use crate::usage::peak_megabytes;

const MILLION: usize = 1_000_000;
const FEW: usize = 1000;
/// By then the entry queue is as full as it gets.
const EARLY_RESULTS: usize = 10_000;
const ORDERED: &str = "[collector.chain]\ninput = 'naps'\noutput = 'final'\nstrategy = 'ordered'";

#[derive(Deserialize)]
struct Line {
    block: usize,
    payload: Timestamp,
}

pub(super) fn start(table: &Table) {
    let [seconds, memory, few_seconds, few_memory] = table
        .rounds([" s", " MB", " s", " MB"], || {
            [run(MILLION, Some(EARLY_RESULTS)), run(FEW, None)].concat().try_into().unwrap()
        });
    let work = "`run` on a million blocks, to its first start";
    table.row(work, &seconds, &[("on 1,000", &few_seconds)]);
    let work = "… its peak memory, by the 10,000th result";
    table.row(work, &memory, &[("on 1,000", &few_memory)]);
}

/// It is long, and so has one round.
pub(super) fn to_the_end(table: &Table) {
    let [[_, memory], [_, few_memory]] = [MILLION, FEW].map(|blocks| run(blocks, None));
    let [memory, few_memory] = [memory, few_memory].map(|memory| Figure::exact(memory, " MB"));
    let work = "`run` on a million blocks, its peak memory to the end";
    table.row(work, &memory, &[("on 1,000", &few_memory)]);
}

/// The seconds until the first prover began, and the peak in megabytes.
fn run(blocks: usize, stop_after: Option<usize>) -> [f64; 2] {
    let mut project = Project::new(&format!("name = 'bench'\n{NAPS}{ORDERED}"));
    project.binary = std::env::current_exe().unwrap();
    let task = |block| format!("{{\"block\":{block},\"millis\":0,\"hash\":\"0x{block:064x}\"}}\n");
    project.write("blocks.jsonl", (0..blocks).map(task).collect::<String>());

    let words = "run pipeline.toml --input blocks.jsonl --slots 8 --sandbox required";
    let (began, mut run) = (Timestamp::now(), project.start(&mut project.command(words)));
    let mut peak = 0.0;
    while run.is_running() && stop_after.is_none_or(|count| run.stdout().lines().count() <= count) {
        peak = peak_megabytes(&run).unwrap_or(peak);
        sleep(Duration::from_millis(100));
    }
    peak = peak_megabytes(&run).unwrap_or(peak);

    let (printed, count) = (run.stdout(), stop_after.unwrap_or(blocks));
    let results = printed.lines().take(count).map(|line| serde_json::from_str(line).unwrap());
    let results: Vec<Line> = results.collect();
    assert!(results.iter().map(|result| result.block).eq(0..count), "{}", run.stderr());
    [results[0].payload.since(began).as_secs_f64(), peak]
}
