//! Finishing the work in the fixtures.

use std::fs;

use serde_json::json;

use crate::fixture::{outboxes, server, unpack};
use crate::node::Node;
use crate::pipeline::{assert_proved_once, assert_released, project, results_of};
use crate::support::nats::{NEWEST, OLDEST};
use crate::support::until;
use crate::unfinished::{
    FLEET_BLOCKS, REORG, RUN, RUN_BLOCKS, all_results, block_lines, counts, first_chain,
    second_chain, source,
};

#[test]
fn a_run_that_the_release_began_is_finished() {
    let project = project();
    let printed = unpack(&project, "run");
    project.write("blocks.jsonl", block_lines(&first_chain(), 1..=RUN_BLOCKS));

    let results = project.run(&format!("{RUN} --attachments saved")).success().json_lines();
    assert_eq!(results[..printed.len()], printed);
    assert_released(&project, &results, &first_chain());
    assert_proved_once(&project, RUN_BLOCKS, &[]);
}

fn finish_the_fleet(version: &str) {
    let project = project();
    let printed = unpack(&project, "fleet");
    let (server, outboxes) = (server(&project, version), outboxes(&project));
    let project = project.on(server.url());
    fs::create_dir_all(outboxes.parent().unwrap()).unwrap();
    fs::rename(project.path("outbox"), &outboxes).unwrap();

    // Before any process of this build has written to it.
    assert_eq!(project.run("results --reorgs").success().json_lines(), printed);
    assert_eq!([counts(&project, "split"), counts(&project, "prove")], [[2, 0, 0], [0, 2, 1]]);
    let dead = project.run("dead list --json").success().json();
    let dead = dead[0]["id"].as_str().unwrap();
    assert_eq!(
        project.run(&format!("dead show {dead} --input")).success().stdout.trim(),
        r#""3b""#
    );
    assert_eq!(project.run(&format!("logs {dead}")).success().stdout.trim(), "proving 3b");

    let (mut agent, _collector) = (project.daemon("agent --name a"), project.daemon("collector"));
    agent.wait_for_log("draining");
    project.run("drain a --undo").success();
    let node = Node::new(REORG);
    node.mine(REORG, 10, 1);
    let _source = source(&project, &node, "");
    // Block 3 lacks its fold and its batch, and holds up ten blocks of the chain. One fold and one
    // batch are of the old fork.
    project.results(results_of(FLEET_BLOCKS) + 2 - 12);
    until("the dead task to be the last", || counts(&project, "prove") == [0, 0, 1]);
    project.run(&format!("dead retry {dead}")).success();

    let results = all_results(&project, FLEET_BLOCKS);
    assert_eq!(results[..printed.len()], printed);
    assert_released(&project, &results, &second_chain());
    assert_proved_once(&project, FLEET_BLOCKS, &[REORG]);
    assert_eq!(project.run("dead list --all --json").success().json(), json!([]));
    assert_eq!(fs::read_dir(outboxes.join("a")).into_iter().flatten().count(), 0);
}

#[test]
fn the_streams_and_outbox_of_a_released_fleet_are_finished_on_the_oldest_server() {
    finish_the_fleet(OLDEST);
}

#[test]
fn the_streams_and_outbox_of_a_released_fleet_are_finished_on_the_newest_server() {
    finish_the_fleet(NEWEST);
}
