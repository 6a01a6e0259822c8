//! Rolling restarts with tasks in flight, and files that have been left behind.

use serde_json::{Value, json};

use crate::support::{Signal, blocks};
use crate::{Fleet, GATE, ORDERED, column, prove, stage};

fn payloads(fleet: &Fleet, count: usize) -> Value {
    column(&fleet.results(count).into(), "payload")
}

fn running(fleet: &Fleet, count: u64) {
    fleet.shows("status", |status| {
        column(&status["hosts"], "running").as_array().unwrap().contains(&count.into())
    });
}

#[test]
fn a_prover_and_its_limit_change_host_by_host() {
    let fleet = Fleet::new(&(prove() + ORDERED), GATE);
    let [mut old, _collector] =
        ["agent --name a --slots 1", "collector"].map(|to| fleet.daemon(to));
    fleet.submit(1..=3);
    running(&fleet, 1);
    old.signal(Signal::SIGTERM);
    fleet.says("status", "draining");

    fleet.file("pipeline.toml", &(prove().replace("./prove", "./v2") + "timeout = '1h'" + ORDERED));
    fleet.script("v2", r#"echo '"v2"' > $out"#);
    let _new = fleet.daemon("agent --name b");
    fleet.write("shared/go", "");
    assert_eq!(payloads(&fleet, 3), json!([1, "v2", "v2"]));
    assert!(old.wait().success());
}

#[test]
fn a_stage_is_put_in_and_taken_out_again_with_no_block_lost() {
    let plain = prove() + ORDERED;
    let wrap = stage("wrap", "raw", "proofs");
    let fleet = Fleet::new(&plain, GATE);
    fleet.script("wrap", r#"echo "[$(cat $in)]" > $out"#);
    let [mut old, _collector] =
        ["agent --name a --slots 1", "collector"].map(|to| fleet.daemon(to));
    fleet.submit(1..=2);
    running(&fleet, 1);
    old.signal(Signal::SIGTERM);
    fleet.says("status", "draining");

    fleet.file("pipeline.toml", &(stage("prove", "blocks", "raw") + &wrap + ORDERED));
    let new = fleet.daemon("agent --name b");
    fleet.write("shared/go", "");
    assert_eq!(payloads(&fleet, 2), json!([1, [2]]));
    assert!(old.wait().success());

    // This file is the first one again, so no restart alone puts it back in force.
    fleet.file("pipeline.toml", &plain);
    let mut back = fleet.daemon("agent --name a");
    back.wait_for_log("`prove` has been changed since this pipeline file");
    fleet.run("adopt").success();
    drop(new);
    fleet.run("forget wrap").failure(0, "Forgot `wrap`.");
    fleet.submit([3]);
    assert_eq!(payloads(&fleet, 3), json!([1, [2], 3]));
    assert_eq!(fleet.run("status --json").json()["disagreements"], json!([]));
}

#[test]
fn an_old_file_whose_proofs_would_skip_the_collector_is_refused() {
    let old = prove() + ORDERED;
    let fleet = Fleet::new(&old, "");
    drop(fleet.daemon("agent --name a"));
    fleet.file("pipeline.toml", &old.replace("proofs", "renamed"));
    drop(fleet.daemon("agent --name a"));

    fleet.file("pipeline.toml", &old);
    fleet.run("agent --name a").failure(2, "would write to `proofs`, which nothing reads any more");
    fleet.run("adopt").success();
    let _fleet = ["agent --name a", "collector"].map(|to| fleet.daemon(to));
    fleet.submit([1]);
    assert_eq!(fleet.results(1)[0]["queue"], "final");
}

#[test]
fn a_retired_stage_stays_retired_and_its_tasks_are_reported() {
    let with_audit = prove() + &stage("audit", "blocks", "audits");
    let fleet = Fleet::new(&with_audit, "");
    fleet.script("audit", "cp $in $out").write("shared/go", "");
    fleet.file("old.toml", &with_audit);
    fleet.submit([1, 2]);
    fleet.run("forget audit").failure(2, "out of the pipeline file first");
    fleet.file("pipeline.toml", &prove());
    fleet.says("status", "`audit` is not in this pipeline file, but is on record");
    fleet.run("forget audit").failure(0, "still has 2 tasks");
    fleet.says("explain 2", "block 2 at `audit` is left without a stage: it has been retired");

    fleet.run_on("submit --pipeline old.toml", "3").failure(0, "`audit` was retired");
    assert_eq!(column(&fleet.run("status --json").json()["orphaned"], "block"), json!([1, 2]));

    let mut old = fleet.daemon("agent --pipeline old.toml");
    old.wait_for_log("`audit` was retired");
    fleet.submit([4]);
    fleet.says("explain", "nothing is waiting");
    let audits = fleet.run("results --pipeline old.toml --queue audits").success().json_lines();
    assert_eq!(audits.len(), 2, "an old host finishes what was left, and gets no more");
    fleet.run("forget nobody").failure(2, "no stage or collector `nobody`");
}

#[test]
fn an_operators_draft_changes_no_route() {
    let fleet = Fleet::new(&prove(), "");
    let _agent = fleet.daemon("agent");
    fleet.script("draft", "cp $in $out");
    fleet.file("draft.toml", &(prove() + &stage("draft", "proofs", "drafts")));
    fleet.run_on("submit --pipeline draft.toml", "1").failure(0, "`draft` is not in force");
    assert_eq!(fleet.results(1)[0]["queue"], "proofs");
}

#[test]
fn of_collectors_that_disagree_only_those_in_force_act() {
    let rules = |count| {
        format!(
            "{}[collector.batch]\ninput = 'proofs'\noutput = 'final'\n\
             strategy = 'sequential'\nfirst_block = 1\ncount = {count}\n",
            prove()
        )
    };
    let fleet = Fleet::new(&rules(2), "");
    fleet.file("old.toml", &rules(2));
    let [_agent, mut old] = ["agent", "collector --name old"].map(|words| fleet.daemon(words));
    fleet.file("pipeline.toml", &rules(3));
    let new = fleet.daemon("collector --name new");
    old.wait_for_log("no longer serving");
    fleet.submit(1..=30);
    let mut firsts = blocks(&fleet.results(10));
    firsts.sort_unstable();
    assert_eq!(firsts, (1..=30).step_by(3).collect::<Vec<_>>());

    // Alone, and even started anew, the old rules do not come back by themselves.
    drop((old, new));
    let _old = fleet.daemon("collector --name old --pipeline old.toml");
    fleet.submit([31, 32]);
    let text = fleet.says("status", "`old` has stopped serving it, as its file says");
    assert!(
        text.contains("sequential 2 from block 1") && text.contains("sequential 3 from block 1")
    );
    fleet.run("explain 31").failure(0, "`old` has stopped serving `batch`");

    fleet.run("adopt --pipeline old.toml").success();
    assert_eq!(fleet.results(11)[10]["payload"], json!([31, 32]));
}
