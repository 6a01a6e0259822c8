//! `submit` and `results`, and servers that will not do.

use crate::support::nats::{NEWEST, OLDEST, TOO_OLD, own_address};
use crate::support::{Server, blocks, until};
use crate::{COPY, RUN, one_stage, scripted};

#[test]
fn a_server_that_will_not_do_gets_one_sentence_from_every_command() {
    let (old, bare) = (Server::with(TOO_OLD, "jetstream {}"), Server::with(NEWEST, ""));
    for (url, sentence) in [
        (format!("nats://{}:4222", own_address()), "cannot reach the NATS server at 127."),
        (old.url(), "is version 2.10.26, and proofmill needs 2.11 or later"),
        (bare.url(), "has no JetStream"),
    ] {
        let project = one_stage(COPY).on(url);
        for command in ["submit", "results", "collector --log error", "agent --log error"] {
            let ran = project.run_on(command, "1").failure(2, sentence);
            assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
        }
    }
}

#[test]
fn a_missing_prover_gets_one_sentence_before_any_work() {
    let server = Server::new();
    for (program, name) in [
        ("command = ['no-such-prover']", "no-such-prover"),
        ("command = ['./absent.sh']", "absent.sh"),
        ("command = ['./pipeline.toml']", "pipeline.toml"),
        ("composer = 'unknown'", "unknown"),
    ] {
        let project = one_stage(program).on(server.url());
        for command in [RUN, "agent"] {
            let ran = project.run_on(&format!("{command} --log error"), "1");
            let ran = ran.failure(2, "error: stage `prove` cannot run here").failure(2, name);
            assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
        }
    }
}

#[test]
fn a_duplicate_does_no_work_unless_it_is_asked_for_again() {
    let server = Server::with(OLDEST, "jetstream {}");
    let project =
        scripted("echo $PROOFMILL_BLOCK >> shared/starts; cp $in $out", "").on(server.url());
    let skips = "Submitted 0 tasks to `blocks`, and skipped 1 duplicate";
    project.run_on("submit", r#"{"block":1} {"block":1}"#).failure(0, "skipped 1 duplicate");
    project.run_on("submit", "{\n  \"block\": 1\n}").failure(0, skips);

    let _agent = project.daemon("agent --name a --slots 1");
    project.results(1);
    project.run_on("submit", r#"{"block":1}"#).failure(0, skips);
    project.run_on("submit --again", r#"{"block":1}"#).success();
    project.submit([2]);
    assert_eq!(blocks(&project.results(3)), [1, 1, 2]);
    assert_eq!(project.lines("shared/starts"), ["1", "1", "2"]);
}

#[test]
fn results_prints_what_is_retained_or_waits_as_told() {
    let server = Server::new();
    let audit = format!("{COPY}\n[stage.audit]\ninput = 'blocks'\noutput = 'audits'\n{COPY}");
    let project = one_stage(&audit).on(server.url());
    let printed = |words| blocks(&project.run(words).success().json_lines());
    let _agent = project.daemon("agent --name a --slots 1");
    assert_eq!(printed("results"), [0; 0]);

    let mut following = project.start(&mut project.command("results --queue audits --follow"));
    project.submit([1, 2]);
    assert_eq!(blocks(&project.results(4)), [1, 1, 2, 2]);
    assert_eq!(printed("results"), [1, 1, 2, 2], "reading takes nothing away");
    assert_eq!(printed("results --queue proofs"), [1, 2]);
    assert_eq!(printed("results --count 1"), [1]);
    project.run("results --follow --timeout 300ms").success();
    project.run("results --count 5 --timeout 300ms").failure(1, "of 5 results");
    project.run("results --queue blocks").failure(2, "not a result queue");

    project.submit([3]);
    until("the follower to print block 3", || following.stdout().lines().count() == 3);
    assert!(following.is_running());
}

#[test]
fn pipelines_with_different_names_share_a_server_without_meeting() {
    let server = Server::new();
    let [one, other] = [(); 2].map(|()| one_stage(COPY).on(server.url()));
    other.write("pipeline.toml", one.lines("pipeline.toml").join("\n").replace("test", "test_2"));
    let _agents = [&one, &other].map(|project| project.daemon("agent --name a --slots 1"));
    one.submit([1, 2]);
    other.submit([2, 3]);
    assert_eq!([&one, &other].map(|project| blocks(&project.results(2))), [[1, 2], [2, 3]]);
}
