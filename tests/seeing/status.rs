//! `status` names the root cause.

use serde_json::json;

use crate::support::until;
use crate::{Fleet, GATE, ORDERED, column, prove};

#[test]
fn a_dead_block_is_named_through_the_collectors_that_wait_for_it() {
    let batch = "[collector.batch]\ninput = 'proofs'\noutput = 'batches'\n\
        strategy = 'sequential'\ncount = 2\nfirst_block = 1\n";
    let chain = ORDERED.replace("'proofs'", "'batches'");
    let fleet = Fleet::new(
        &format!("{}{batch}{chain}[delivery]\nmax_attempts = 1", prove()),
        "[ $PROOFMILL_BLOCK != 4 ]",
    );
    let _daemons = ["agent --name a --slots 2", "collector --name c"].map(|to| fleet.daemon(to));
    fleet.submit(1..=6);

    let status = fleet.shows("status", |status| {
        status["cause"]["state"] == "dead"
            && column(&status["queues"], "waiting") == json!([1, 0, 1])
            && column(&status["waiting"], "at") == json!(["batch", "chain"])
    });
    assert_eq!((&status["cause"]["block"], &status["cause"]["at"]), (&json!(4), &json!("prove")));
    assert_eq!(column(&status["queues"], "queue"), json!(["batches", "blocks", "proofs"]));
    assert_eq!(column(&status["queues"], "oldest_block"), json!([5, null, 3]));
    assert_eq!(status["dead"], json!([status["cause"]]));
    let text = fleet.run("status").success().stdout;
    assert!(text.starts_with("The chain is held up by block 4.\n  block 4 at `prove` is dead"));

    fleet.script("prove", "cp $in $out");
    fleet.run("dead retry --all").success();
    fleet.says("status", "Nothing holds up the chain.");
}

#[test]
fn a_block_that_was_never_submitted_is_named_and_the_live_view_follows() {
    let fleet = Fleet::new(&(prove() + ORDERED), "");
    let _daemons = ["agent", "collector"].map(|words| fleet.daemon(words));
    fleet.submit([1, 3]);
    fleet.says("status", "block 2 at `chain` has not come, and is not on its way");
    fleet.says("explain 2", "never submitted");

    let live = fleet.start(&mut fleet.command("status --watch --json"));
    until("the gap", || live.stdout().contains(r#""cause":{"block":2,"state":"missing""#));
    fleet.submit([2]);
    until("the gap to close", || live.stdout().contains(r#""cause":null"#));
}

#[test]
fn a_dead_repeat_is_not_blamed() {
    let fleet = Fleet::new(&(prove() + ORDERED), "");
    let _daemons = ["agent", "collector"].map(|words| fleet.daemon(words));
    fleet.submit([0, 1]);
    fleet.results(1);
    fleet.shows("status", |status| status["dead"][0]["block"] == 0 && status["cause"].is_null());
}

#[test]
fn hosts_show_their_slots_version_and_drain() {
    let fleet = Fleet::new(&prove(), GATE);
    fleet.submit(1..=3);
    assert!(fleet.says("status", "no agent is running").contains("held up by block 1"));

    let _agent = fleet.daemon("agent --name a --slots 2");
    let status = fleet.shows("status", |status| status["hosts"][0]["running"] == 2);
    let host = json!({
        "name": "a", "role": "agent", "version": env!("CARGO_PKG_VERSION"), "draining": false,
        "running": 2, "cpu_slots": 2, "serves": ["prove"], "gpus": [],
    });
    assert_eq!(status["hosts"], json!([host]));
    fleet.run("drain a").success();
    assert_eq!(fleet.run("status --json").json()["hosts"][0]["draining"], true);
}

#[test]
fn the_pause_before_a_retry_is_not_taken_for_a_lack_of_slots() {
    let fleet = Fleet::new(&(prove() + "[delivery]\nretry_backoff = '1h'"), "exit 3");
    let _agent = fleet.daemon("agent --name a");
    fleet.submit([1]);
    let text = fleet.says("status", "after attempt 1 failed on a: the prover exited with code 3");
    assert!(text.contains("waits for its retry, which is due in") && !text.contains("free slot"));
}
