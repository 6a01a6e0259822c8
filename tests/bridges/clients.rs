//! nats-py at both ends of a pipeline.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::nats::install;
use crate::support::{Project, Ran, Server, eventually};

const PIPELINE: &str = r#"
name = "plain"
delivery.max_depth = 4

[stage.prove]
input = "l2.blocks"
output = "l2.proofs"
command = ["./prove"]
"#;
const IN: &str = "proofmill.plain.in.l2.blocks";
const OUT: &str = "proofmill.plain.out.l2.proofs";

pub(crate) fn client(project: &Project, words: &[&str]) -> Vec<Value> {
    let mut command = Command::new("python3");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/bridges/client.py")).args(words);
    command.env("PYTHONPATH", install("nats-py", "2.17.0")).env("NATS_URL", &project.nats);
    Ran::from(project.start(&mut command)).success().json_lines()
}

fn project(server: &Server) -> Project {
    let project = Project::new(PIPELINE).on(server.url());
    project.script("prove", "cp $in $out");
    // It creates the streams.
    project.run("adopt").success();
    project
}

#[test]
fn a_task_goes_in_and_its_result_comes_out_unchanged() {
    let server = Server::new();
    let project = project(&server);
    let task = format!(r#"{{"z":1{},"block":"0x7","a":"é"}}"#, "0".repeat(77));
    let acks = client(&project, &["publish", IN, &task]);
    assert_eq!(acks, [json!({ "stream": "proofmill_plain_in" })]);

    let _agent = project.daemon("agent --name a");
    let result = client(&project, &["read", OUT, "1"]).remove(0);
    assert_eq!(result["body"], task);
    assert_eq!(
        ["Block", "Last-Block", "Fork"].map(|name| &result[format!("Proofmill-{name}")]),
        ["7", "7", "0"]
    );
    assert_eq!(result["Proofmill-Id"], project.results(1)[0]["id"]);

    client(&project, &["publish", IN, &task, "8"]);
    assert_eq!(client(&project, &["read", OUT, "1"])[0]["body"], "8");
}

#[test]
fn bad_messages_are_rejected_and_stall_nothing() {
    let server = Server::new();
    let project = project(&server);
    client(&project, &["publish", "proofmill.plain.in.typo", "1"]);
    client(&project, &["publish", IN, "{\"block\":", "{}", "[1,2]", "3"]);
    let _agent = project.daemon("agent --name a");
    assert_eq!(client(&project, &["read", OUT, "1"])[0]["body"], "3");
    let dead = eventually("four bad messages", || {
        let dead = project.run("dead list --json").success();
        (dead.json().as_array().unwrap().len() == 4).then_some(dead.stdout)
    });
    for reason in ["reads this queue", "no block number", "not an array"] {
        assert!(dead.contains(reason), "{reason}: {dead}");
    }
}

#[test]
fn a_full_subject_refuses_and_keeps_what_it_took() {
    let server = Server::new();
    let project = project(&server);
    let acks = client(&project, &["publish", IN, "1", "2", "3", "4", "5"]);
    assert_eq!(acks[4]["refused"], "maximum messages per subject exceeded");
    let _agent = project.daemon("agent --name a --slots 1");
    let results = client(&project, &["read", OUT, "4"]);
    let mut bodies: Vec<_> =
        results.iter().map(|result| result["body"].as_str().unwrap()).collect();
    bodies.sort();
    assert_eq!(bodies, ["1", "2", "3", "4"]);
}

#[test]
fn one_consumer_sees_results_and_cancels_in_order() {
    let server = Server::new();
    let project = project(&server);
    let _agent = project.daemon("agent --name a");
    client(&project, &["publish", IN, "5"]);
    project.results(1);
    project.run("cancel --from-block 5").success();
    client(&project, &["publish", IN, "5"]);
    let seen = client(&project, &["read", "proofmill.plain.>", "3"]);
    let seen = seen.iter().map(|seen| ["subject", "body", "Proofmill-Fork"].map(|key| &seen[key]));
    assert_eq!(
        seen.collect::<Vec<_>>(),
        [
            [OUT, "5", "0"],
            ["proofmill.plain.cancelled", r#"{"from_block":5,"fork":1}"#, "1"],
            [OUT, "5", "1"]
        ]
    );
}

#[test]
fn a_result_too_large_for_a_message_says_so() {
    let server = Server::new();
    let project = project(&server);
    project.script("prove", r#"printf '"%02000000d"' 0 > $out"#);
    let _agent = project.daemon("agent --name a");
    client(&project, &["publish", IN, "1"]);
    let result = client(&project, &["read", OUT, "1"]).remove(0);
    assert_eq!([&result["body"], &result["Proofmill-Stored"]], ["", "payload"]);
    assert_eq!(project.results(1)[0]["payload"].as_str().unwrap().len(), 2_000_000);
}
