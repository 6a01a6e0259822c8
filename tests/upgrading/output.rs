//! JSON fields and metrics. Each binary is led to the same unfinished work, and asked about it.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::builds::{Build, Offers, assert_kept};
use crate::nvml;
use crate::pipeline::project;
use crate::support::{Process, Project, Ran, Server, eventually, until};
use crate::unfinished::on_fleet;

/// Fields and labels whose values are fixed words, which scripts and alerts compare.
const WORDS: [&str; 6] = ["state", "role", "health", "protection", "outcome", "reason"];

/// A group that times out, for a result that is partial.
const PARTIAL: &str = r#"
name = "partial"
collector.pair = { input = "in", output = "out", strategy = "match", count = 2, timeout = "100ms" }
"#;

/// Adds the path and type of each field.
fn add_fields(offers: &mut Offers, path: &str, value: &Value) {
    let kind = match value {
        Value::Null => None,
        Value::Bool(_) => Some("a boolean"),
        Value::Number(_) => Some("a number"),
        Value::String(text) => {
            if WORDS.iter().any(|word| path.ends_with(&format!(".{word}"))) && !text.contains(' ') {
                offers.insert(format!("{path} = {text}"));
            }
            Some("a string")
        }
        Value::Array(items) => {
            items.iter().for_each(|item| add_fields(offers, &format!("{path}[]"), item));
            Some("an array")
        }
        Value::Object(fields) => {
            fields
                .iter()
                .for_each(|(key, item)| add_fields(offers, &format!("{path}.{key}"), item));
            Some("an object")
        }
    };
    offers.insert(path.to_owned());
    offers.extend(kind.map(|kind| format!("{path} is {kind}")));
}

/// Adds the name, type and labels of each of a daemon's metrics, once it shows `last`.
fn add_metrics(offers: &mut Offers, role: &str, daemon: &Process, last: &str) {
    let log = daemon.stderr();
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    let page = eventually(&format!("the metric {last}"), || {
        let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        page.contains(last).then_some(page)
    });
    for line in page.lines() {
        offers.extend(line.strip_prefix("# TYPE ").map(|metric| format!("{role} {metric}")));
        let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#')) else {
            continue;
        };
        for (label, value) in labels.split([',', '}']).filter_map(|pair| pair.split_once('=')) {
            let value = if WORDS.contains(&label) { value } else { "" };
            offers.insert(format!("{role} {name}{{{label}={value}}}"));
        }
    }
}

fn offers(build: Build) -> Offers {
    let (server, gpus) = (Server::new(), nvml::Host::new(&[nvml::T4, nvml::A100_MIG]));
    gpus.gpus[0].set("celsius", 71);
    gpus.gpus[0].set("busy", 85);
    let (mut project, mut offers) = (project().on(server.url()), Offers::new());
    project.binary = build.binary();
    let start = |words: &str| project.start(project.command(words).envs(gpus.env()));
    let [mut agent, mut collector] = ["agent --name a --slots 3", "collector --name c"]
        .map(|words| start(&format!("{words} --metrics 127.0.0.1:0 --log-format json")));
    agent.wait_for_log(" serves [");
    collector.wait_for_log(" serves [");
    let gates = on_fleet(&project, &mut agent);

    let dead = project.run("dead list --json").success().json();
    let dead = dead[0]["id"].as_str().unwrap();
    let commands = "status,explain,explain 3,explain 4,dead list,dead show ID,logs ID,gpus,doctor";
    for command in commands.split(',') {
        let ran = Ran::from(start(&format!("{} --json", command.replace("ID", dead))));
        // `doctor` fails on a host that lacks a protection, or whose GPUs are stood in for.
        let ran = if command == "doctor" { ran } else { ran.success() };
        add_fields(&mut offers, &format!("{command}: "), &ran.json());
    }
    add_metrics(&mut offers, "agent", &agent, "proofmill_chain_oldest_block{");
    add_metrics(&mut offers, "collector", &collector, "proofmill_chain_oldest_block{");

    drop(gates);
    project.run("drain a --undo").success();
    let results = || project.run("results --reorgs").success();
    until("a result of the new fork", || results().stdout.matches(r#""fork":1"#).count() > 1);
    for result in results().json_lines().iter().chain([&partial_result(build)]) {
        add_fields(&mut offers, "results: ", result);
    }
    let log = agent.stderr();
    let proved = log.lines().find(|line| line.contains("proved in")).unwrap();
    add_fields(&mut offers, "log: ", &serde_json::from_str(proved).unwrap());
    offers
}

fn partial_result(build: Build) -> Value {
    let server = Server::new();
    let mut project = Project::new(PARTIAL).on(server.url());
    project.binary = build.binary();
    let _collector = project.daemon("collector");
    project.submit([1]);
    project.results(1).remove(0)
}

#[test]
fn every_released_json_field_and_metric_is_kept() {
    let samples = [
        "status: .cause.state = dead",
        "status: .waiting[].lacks is a number",
        "status: .hosts[].gpus[].memory_mib is a number",
        "explain 4: .steps[].gathering is a number",
        "dead show ID: .input_bytes is a number",
        "results: .cancelled.from_block is a number",
        "results: .partial is a boolean",
        "results: .fork is a number",
        "log: .task is a string",
        "agent proofmill_gpu_temperature_celsius gauge",
        "agent proofmill_attempts_total{outcome=\"crash\"}",
        "collector proofmill_collection_seconds histogram",
        "collector proofmill_tasks_waiting{class=}",
    ];
    assert_kept(offers, &samples);
}
