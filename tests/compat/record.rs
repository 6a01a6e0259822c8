//! Has the release write the fixtures. `tests/upgrade record` runs this.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::fixture::{archive, outboxes, server};
use crate::pipeline::{project, proved};
use crate::support::nats::{OLDEST, api, request};
use crate::support::{Project, Signal, until};
use crate::unfinished::{
    FLEET_BLOCKS, RUN, RUN_BLOCKS, block_lines, first_chain, hold_up, on_fleet, second_chain,
};

const CENTURY: Duration = Duration::from_secs(36_500 * 24 * 3600);

fn released_project() -> Project {
    let mut project = project();
    project.binary = env::var_os("PROOFMILL_RELEASE").expect("run tests/upgrade record").into();
    project
}

#[test]
#[ignore = "it rewrites a fixture: tests/upgrade record"]
fn record_a_run() {
    let project = released_project();
    project.write("blocks.jsonl", block_lines(&first_chain(), 1..=RUN_BLOCKS));
    let _gates = hold_up(&project);
    let mut run = project.start(&mut project.command(RUN));
    until("both slots to be held up", || {
        let started = project.lines("shared/started");
        let finished: usize = proved(&project).values().map(Vec::len).sum();
        ["proving 5c", "proving 6c"].iter().all(|line| started.contains(&line.to_string()))
            && run.stderr().matches("proved in").count() == finished
            && run.stdout().lines().count() == 6
    });
    // Nothing shows when the last proof is stored. If it is not, the test of this fixture fails.
    std::thread::sleep(Duration::from_secs(2));
    run.kill();
    pack(project.write("printed.jsonl", run.stdout()), "run", &["state"]);
}

#[test]
#[ignore = "it rewrites a fixture: tests/upgrade record"]
fn record_a_fleet() {
    let project = released_project();
    let mut server = server(&project, OLDEST);
    let project = project.on(server.url());
    let mut agent = project.daemon("agent --name a --slots 3");
    let mut collector = project.daemon("collector --name c");
    let [_five, six] = on_fleet(&project, &mut agent);

    server.process.signal(Signal::SIGTERM);
    server.process.wait();
    drop(six);
    let is_proof = |file: &PathBuf| file.extension().is_some_and(|end| end == "proof");
    until("a proof in the outbox", || files(&outboxes(&project)).iter().any(is_proof));
    agent.kill();
    collector.kill();
    fs::rename(outboxes(&project), project.path("outbox")).unwrap();

    server.restart();
    project
        .run_on("submit --as-producer", block_lines(&second_chain(), 11..=FLEET_BLOCKS))
        .success();
    project.write("printed.jsonl", project.run("results --reorgs").success().stdout);
    until("heartbeats and tombstones to expire", || only_lasting_messages(&server.url()));
    server.process.signal(Signal::SIGTERM);
    server.process.wait();
    pack(&project, "fleet", &["jetstream", "outbox"]);
}

/// Whether the store will hold the same in years to come. Only the timer of the hourly sweep may go.
fn only_lasting_messages(url: &str) -> bool {
    for stream in api(url, "STREAM.LIST", json!({}))["streams"].as_array().unwrap() {
        let age = stream["config"]["max_age"].as_u64().unwrap();
        assert!(age == 0 || Duration::from_nanos(age) >= CENTURY, "{stream}");
    }
    let last = &api(url, "STREAM.INFO.proofmill_compat_rec", json!({}))["state"]["last_seq"];
    let places = (1..=last.as_u64().unwrap()).map(|place| json!({ "seq": place }).to_string());
    request(url, "$JS.API.STREAM.MSG.GET.proofmill_compat_rec", places).into_iter().all(|answer| {
        let message = &answer.unwrap()["message"];
        let headers = BASE64_STANDARD.decode(message["hdrs"].as_str().unwrap_or("")).unwrap();
        let headers = String::from_utf8(headers).unwrap();
        let lifetime = headers.lines().find_map(|line| line.strip_prefix("Nats-TTL: "));
        lifetime.is_none_or(|seconds| Duration::from_secs(seconds.parse().unwrap()) >= CENTURY)
            || message["subject"].as_str().unwrap().contains(".rec.format.")
    })
}

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.is_file().then(|| path.to_owned())),
    }
}

fn pack(project: &Project, name: &str, folders: &[&str]) {
    let members = [folders, &["printed.jsonl", "shared/proved"]].concat();
    let paths = [&env::temp_dir(), Path::new(env!("CARGO_MANIFEST_DIR")), &project.binary];
    for file in members.iter().flat_map(|member| files(&project.path(member))) {
        let text = String::from_utf8_lossy(&fs::read(&file).unwrap()).into_owned();
        let found = paths.iter().find(|path| text.contains(path.to_str().unwrap()));
        assert!(found.is_none(), "{} holds the path {found:?}", file.display());
    }
    let mut tar = Command::new("tar");
    tar.args("--create --gzip --sort=name --owner=0 --group=0 --numeric-owner --file".split(' '));
    assert!(
        tar.arg(archive(name))
            .args(members)
            .current_dir(project.path(""))
            .status()
            .unwrap()
            .success()
    );
}
