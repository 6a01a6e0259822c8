//! Logs for programs to read.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::rig::project;
use crate::support::Ran;

const RUN: &str = "run pipeline.toml --input blocks.json --log info";

#[test]
fn json_logs_carry_the_block_and_the_task() {
    let project = project();
    project.write("blocks.json", "1 2");
    let log = project.run(&format!("{RUN} --log-format json")).success().stderr;
    let events = log.lines().filter(|line| line.starts_with('{'));
    let events: Vec<Value> = events.map(|line| serde_json::from_str(line).unwrap()).collect();
    let of_block: Vec<_> = events.iter().filter(|event| event["block"] == 2).collect();
    assert_eq!(
        of_block.iter().map(|it| &it["level"]).collect::<Vec<_>>(),
        ["warn", "info"],
        "{log}"
    );
    assert_eq!(of_block[0]["task"].as_str().unwrap().len(), 32);
    assert_eq!(of_block[0]["task"], of_block[1]["task"]);
    assert!(of_block[0]["message"].as_str().unwrap().ends_with("| second"));
    assert!(of_block[0]["time"].is_string());
}

#[test]
fn fields_stay_off_the_lines_of_a_prover() {
    let project = project();
    project.write("blocks.json", "1 2");
    let log = project.run(RUN).success().stderr;
    let (head, _) = log.split_once("\n  | first\n  | second\n").expect(&log);
    assert!(head.ends_with(r#" stage="prove" host="local""#), "{log}");
}

#[test]
fn the_journal_gets_a_priority_on_each_line_and_nobody_else_does() {
    let project = project();
    project.write("blocks.json", "1 2");
    let journal = File::create(project.path("journal")).unwrap();
    let stream = journal.metadata().map(|file| format!("{}:{}", file.dev(), file.ino())).unwrap();
    let command = || {
        let mut command = project.command(RUN);
        command.env("JOURNAL_STREAM", &stream).env_remove("PROOFMILL_STATE");
        command
    };
    assert!(command().stderr(journal).output().unwrap().status.success());
    let lines = project.lines("journal");
    for start in ["<6>proved in", "<4>to be tried again", "<4>  | first", "<4>  | second"] {
        assert!(lines.iter().any(|line| line.starts_with(start)), "{start} in {lines:#?}");
    }
    let elsewhere = Ran::from(project.start(&mut command())).success().stderr;
    assert!(elsewhere.contains("Z  INFO proved in") && !elsewhere.contains("<6>"), "{elsewhere}");
}
