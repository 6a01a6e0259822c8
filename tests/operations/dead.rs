//! Tasks that fail, hosts that fail them, and the `dead` commands.

use serde_json::{Value, json};

use crate::site::{GATE, PROVE, Site, padded, text};
use crate::support::{blocks, until};

fn site(more: &str) -> Site {
    Site::new(&format!("[delivery]\nretry_backoff = \"10ms\"\n{PROVE}{more}"))
}

fn of_attempts(dead: &Value, field: &str) -> Value {
    dead["attempts"].as_array().unwrap().iter().map(|attempt| attempt[field].clone()).collect()
}

#[test]
fn one_bad_input_goes_dead_with_its_accounts_and_the_next_is_unharmed() {
    let site = site("");
    site.prover(
        "if [ $PROOFMILL_BLOCK = 1 ]; then echo try $PROOFMILL_ATTEMPT >&2; exit 7; fi; cp $in $out",
    );
    let _agent = site.daemon("agent --name a --slots 1");
    site.run_on("submit", "{\"block\":1,\"n\":1e400}\n2").success();
    assert_eq!(blocks(&site.results(1)), [2]);

    let dead = site.dead(1).remove(0);
    assert_eq!((&dead["block"], &dead["stage"]), (&json!(1), &json!("prove")));
    assert_eq!(of_attempts(&dead, "failure"), json!([{"exit": 7}, {"exit": 7}, {"exit": 7}]));
    let id = text(&dead["id"]);
    let listed = site.run("dead list").success().stdout;
    assert!(listed.contains(id) && listed.contains("exited with code 7"), "{listed}");
    let shown = site.run(&format!("dead show {}", &id[..8])).success().stdout;
    for part in [r#"{"block":1,"n":1e400}"#, "attempt 3 on a", "| try 1", "| try 2", "| try 3"] {
        assert!(shown.contains(part), "no `{part}` in {shown}");
    }
    site.run("dead show nonesuch").failure(2, "no dead task has the id");
}

#[test]
fn a_dead_task_keeps_a_large_input_until_it_is_retried_or_dropped() {
    let site = site("no_retry_exit_codes = [65]");
    site.prover("[ -e shared/go-all ] || exit 65; wc -c < $in > $out");
    let _agent = site.daemon("agent --name a");
    let inputs = [1, 2].map(|block| padded(block, 600_000));
    site.run_on("submit", inputs.concat()).success();
    let dead = site.dead(2);
    let [first, second] = [0, 1].map(|index| text(&dead[index]["id"]));
    assert!(site.run(&format!("dead show {first} --input")).success().stdout == inputs[0].trim());

    site.open("all");
    site.run(&format!("dead retry {first}")).success();
    assert_eq!(site.results(1)[0]["payload"], inputs[0].trim().len());
    assert_eq!(site.dead(1)[0]["id"], second);
    site.run(&format!("dead drop {second}")).success();
    site.dead(0);
    site.wait_for_no_blobs();

    assert!(site.run_on("submit", &inputs[1]).success().stderr.contains("1 duplicate"));
    site.run_on("submit --again", &inputs[1]).success();
    assert_eq!(blocks(&site.results(2)), [1, 2]);
}

#[test]
fn a_task_that_keeps_killing_its_host_ends_dead() {
    let site = site("");
    site.open(2);
    site.submit([1, 2]);
    // The first five losses could be chance.
    for attempt in 1..=8 {
        let mut agent = site.daemon("agent --name a --slots 1");
        let start = site.started(attempt).remove(attempt - 1);
        assert_eq!((start.block, start.attempt as usize), (1, attempt));
        agent.kill();
    }
    let _agent = site.daemon("agent --name a --slots 1");
    assert_eq!(blocks(&site.results(1)), [2]);
    assert_eq!(of_attempts(&site.dead(1)[0], "failure"), json!(vec!["host_lost"; 8]));
}

#[test]
fn a_hung_prover_times_out_though_its_host_is_alive() {
    let site = Site::new(&format!("[delivery]\nmax_attempts = 2\n{PROVE}timeout = \"1s\""));
    let _agent = site.daemon("agent --name a --slots 1");
    site.submit([1]);
    assert_eq!(site.dead(1)[0]["reason"], "the prover timed out after 1s");
    assert!(site.starts().iter().all(|start| !start.is_running()));
}

#[test]
fn a_retry_waits_for_another_host_though_the_one_that_failed_is_idle() {
    let site = Site::new(&format!("[delivery]\nretry_backoff = \"0s\"\nlease = \"1h\"\n{PROVE}"));
    site.prover(&format!("[ $PROOFMILL_AGENT = good ]{GATE}cp $in $out"));
    let _good = site.daemon("agent --name good --slots 1");
    site.submit([1]);
    site.started(1);
    let _bad = site.daemon("agent --name bad --slots 1");
    // The bad host would take block 2 again before it took block 3.
    site.submit([2, 3]);
    site.started(3);
    site.open("all");

    site.results(3);
    let starts = site.starts();
    let starts: Vec<_> = starts.iter().map(|start| (start.block, start.agent.as_str())).collect();
    assert_eq!(starts, [(1, "good"), (2, "bad"), (3, "bad"), (2, "good"), (3, "good")]);
}

#[test]
fn a_host_that_fails_everything_backs_off_and_kills_no_task() {
    let site = site("");
    site.prover(&format!("[ $PROOFMILL_AGENT = good ]{GATE}cp $in $out"));
    let _good = site.daemon("agent --name good --slots 1");
    let bad = site.daemon("agent --name bad --slots 1");
    site.submit(1..=30);
    until("the third pause", || bad.stderr().contains("so it waits 1s"));
    let failures = site.starts().iter().filter(|start| start.agent == "bad").count();
    assert!(failures < 15, "it failed {failures} times");

    site.open("all");
    site.results(30);
    site.dead(0);
}

#[test]
fn a_mended_part_takes_its_place_in_the_fan_out_and_none_can_be_submitted_there() {
    let site = Site::new(
        r#"
        [stage.split]
        input = "blocks"
        output = "parts"
        command = ["sh", "-c", "echo [1,0,3] > $0", "{output}"]
        fan_out = true
        [stage.prove]
        input = "parts"
        output = "proofs"
        command = ["sh", "-c", "grep -v 0 $0 > $1", "{input}", "{output}"]
        no_retry_exit_codes = [1]
        [collector.gather]
        input = "proofs"
        output = "final"
        strategy = "match"
        "#,
    );
    let _fleet = ["agent --name a", "collector"].map(|words| site.daemon(words));
    site.submit([7]);
    let dead = site.dead(1);
    site.run_on("submit --queue proofs", "7").failure(2, "parts of what stage split fans out");

    let retry = format!("dead --pipeline pipeline.toml retry {} --input -", text(&dead[0]["id"]));
    site.run_on(&retry, "{").failure(2, "standard input");
    site.run_on(&retry, " 2\n").success();
    assert_eq!(site.results(1)[0]["payload"], serde_json::json!([1, 2, 3]));
}
