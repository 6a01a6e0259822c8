//! Leading a binary to every kind of unfinished work, and finishing that work.
//!
//! | Block | On a fleet | Under `run` |
//! |---|---|---|
//! | 1, 2 | Released | The same |
//! | 3 | Part b is dead, and the others are gathered | The same |
//! | 4 | Proved. It waits for block 3, in a batch and in the chain | The same |
//! | 5 | Part c runs, and the others are merged | Part c runs |
//! | 6 | Part c runs. In the fixture, its proof is in the outbox | Part c runs |
//! | 7 | Proved, in a batch that the cancel voided | It waits |
//! | 8 | Proved and cancelled. The new block waits, since the agent is drained | It waits |
//! | 9 | It waits | |
//! | 10 | The source's next | |
//! | 11, 12 | In the fixture, on the entry subject | |
//!
//! Each block is too large for a record, and each part has it attached.

use std::fs::File;
use std::ops::RangeInclusive;

use serde_json::{Value, json};

use crate::node::{Chain, Node};
use crate::pipeline::{gate, proved, results_of, standing};
use crate::support::{Process, Project, until};

pub(crate) const RUN: &str =
    "run pipeline.toml --input blocks.jsonl --state state --sandbox off --slots 2 --log info";
pub(crate) const RUN_BLOCKS: usize = 8;
pub(crate) const FLEET_BLOCKS: usize = 12;
/// The first block of the second fork.
pub(crate) const REORG: usize = 8;

/// The chain of `run`, and of a fleet before its reorg.
pub(crate) fn first_chain() -> Chain {
    Chain { branches: vec![0; RUN_BLOCKS + 1], ..Chain::default() }
}

pub(crate) fn second_chain() -> Chain {
    let branches = (0..=FLEET_BLOCKS).map(|block| u64::from(block >= REORG)).collect();
    Chain { branches, ..Chain::default() }
}

pub(crate) fn block_lines(chain: &Chain, blocks: RangeInclusive<usize>) -> String {
    blocks.map(|block| format!("{}\n", chain.block(block, true))).collect()
}

/// Makes part 3b fail, and gives the gates of parts 5c and 6c.
pub(crate) fn hold_up(project: &Project) -> [File; 2] {
    project.write("shared/fail-3b", "");
    ["5c", "6c"].map(|part| gate(project, part))
}

pub(crate) fn source(project: &Project, node: &Node, flags: &str) -> Process {
    project.start(&mut project.command(&format!("source --poll 50ms --rpc {} {flags}", node.url)))
}

/// Has the agent `a`, with three slots, and a collector work until the table above holds.
/// Gives the gates.
pub(crate) fn on_fleet(project: &Project, agent: &mut Process) -> [File; 2] {
    let (gates, node) = (hold_up(project), Node::new(REORG));
    let _source = source(project, &node, "--from 1");
    // Blocks 1 and 2 on all three queues, 4, 7 and 8 folded, and the batch of 7 and 8.
    project.results(9);
    until("all proofs but those that are held up", || {
        proved(project).values().map(Vec::len).sum::<usize>() == 5 * 6 + 3 + 4 + 4
            && counts(project, "prove") == [0, 2, 1]
            && counts(project, "merge") == [0, 0, 0]
    });
    project.run("drain a").success();
    agent.wait_for_log("draining");
    node.mine(REORG, 9, 1);
    until("the new blocks", || counts(project, "split") == [2, 0, 0]);
    node.wait_for_polls();
    gates
}

/// A stage's waiting, running and dead tasks.
pub(crate) fn counts(project: &Project, stage: &str) -> [u64; 3] {
    let status = project.run("status --json").success().json();
    let queues = status["queues"].as_array().unwrap();
    let queue = queues.iter().find(|queue| queue["reader"] == stage).unwrap();
    ["waiting", "running", "dead"].map(|state| queue[state].as_u64().unwrap())
}

/// Waits until this many blocks are out and no work is left, and gives the results and the cancels.
/// It saves the attachments.
pub(crate) fn all_results(project: &Project, blocks: usize) -> Vec<Value> {
    let results = |flags| project.run(&format!("results --reorgs {flags}")).success().json_lines();
    until("the last result", || standing(&results("")).len() >= results_of(blocks));
    until("the last task to leave", || project.run("explain --json").success().json() == json!([]));
    results("--attachments saved")
}
