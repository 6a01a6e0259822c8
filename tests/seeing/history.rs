//! `explain` and `logs`, during a task's life and after it.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Ran, nats};
use crate::{Fleet, GATE, ORDERED, column, prove};

fn first_task(fleet: &Fleet, block: u64) -> String {
    let shown = fleet.shows(&format!("explain {block}"), |shown| !shown["steps"][0].is_null());
    shown["steps"][0]["task"].as_str().unwrap().to_owned()
}

fn has_outcomes(shown: &Value, outcomes: &[&str]) -> bool {
    column(&shown["steps"], "outcome") == json!(outcomes)
}

#[test]
fn a_finished_block_keeps_its_waterfall_and_the_log_of_each_attempt() {
    let batch = "[collector.batch]\ninput = 'proofs'\noutput = 'final'\n\
        strategy = 'sequential'\ncount = 2\nfirst_block = 7\n";
    let fleet = Fleet::new(
        &format!("{}{batch}[delivery]\nretry_backoff = '200ms'", prove()),
        "echo try $PROOFMILL_ATTEMPT; [ $PROOFMILL_ATTEMPT = 2 ]; sleep 0.3",
    );
    let daemons = ["agent --name a", "collector --name c"].map(|words| fleet.daemon(words));
    fleet.submit([7, 8]);
    let outcomes = ["failed: the prover exited with code 1", "proved", "emitted 2 inputs"];
    for block in [7, 8] {
        fleet.shows(&format!("explain {block}"), |shown| has_outcomes(shown, &outcomes));
    }
    drop(daemons);

    let steps = &fleet.run("explain 8 --json").json()["steps"];
    assert_eq!(column(steps, "host"), json!(["a", "a", "c"]));
    let seconds = |phase: &str| steps[1][phase].as_f64().unwrap();
    assert!(seconds("waiting") >= 0.2 && seconds("proving") >= 0.3 && seconds("publishing") > 0.0);
    let text = fleet.run("explain 8").success().stdout;
    assert!(
        text.starts_with("nothing is waiting")
            && text.contains(&format!("{} #2", first_task(&fleet, 8)))
    );
    assert!(fleet.run("explain 9").success().stdout.contains("no step of it is in the history"));

    let task = first_task(&fleet, 8);
    assert!(has_outcomes(&fleet.run(&format!("explain {task} --json")).json(), &outcomes[..2]));
    assert_eq!(fleet.run(&format!("logs {task}")).failure(0, "2 on a: proved").stdout, "try 2\n");
    assert_eq!(fleet.run(&format!("logs {task} --attempt 1")).success().stdout, "try 1\n");
    fleet.run(&format!("logs {task} --attempt 3")).failure(1, "the latest is 2");
    fleet.run(&format!("logs {:032}", 0)).failure(1, "no attempt at the task");
    fleet.run(&format!("explain {:032}", 0)).failure(1, "nothing is known");
}

#[test]
fn the_start_of_an_id_names_a_task_unless_it_fits_several() {
    let fleet = Fleet::new(&prove(), &format!("echo block $PROOFMILL_BLOCK\n{GATE}"));
    let _agent = fleet.daemon("agent");
    // Two of 17 ids have the same first digit.
    fleet.submit(1..=17);
    let mut tasks: Vec<_> = (1..=17).map(|block| first_task(&fleet, block)).collect();
    let task = tasks[0].clone();
    let start = &task[..task.find(char::is_alphabetic).unwrap().max(11) + 1];
    tasks.sort();
    let shared = &tasks.windows(2).find(|pair| pair[0][..1] == pair[1][..1]).unwrap()[0][..1];
    let check = || {
        fleet.says(&format!("logs {}", start.to_uppercase()), "block 1\n");
        fleet.says(&format!("explain {start}"), &task);
        fleet.run(&format!("logs {shared}")).failure(2, "is too short to name one task");
        fleet.run("explain abcdefabcdefabcdef").failure(1, "no known task's id starts with");
    };
    check();
    fleet.write("shared/go", "");
    (1..=17).for_each(|block| drop(fleet.says(&format!("explain {block}"), "proved")));
    check();
    fleet.run("logs xyz").failure(2, "or the start of it");
}

#[test]
fn a_running_attempt_is_seen_and_its_last_words_outlive_its_host() {
    let fleet = Fleet::new(&(prove() + ORDERED), &format!("echo on $PROOFMILL_AGENT\n{GATE}"));
    let mut agent = fleet.daemon("agent --name a");
    fleet.submit([1]);
    let task = first_task(&fleet, 1);
    fleet.says(&format!("logs {task}"), "on a");
    fleet.run(&format!("logs {task}")).failure(0, "attempt 1 on a: still running");
    fleet.shows("explain 1", |shown| shown["steps"][0]["proving"].as_f64() > Some(0.0));

    agent.kill();
    let _again = fleet.daemon("agent --name a");
    fleet.write("shared/go", "");
    let outcomes = ["failed: its host was lost", "proved", "still gathering"];
    let shown = fleet.shows("explain 1", |shown| has_outcomes(shown, &outcomes));
    assert!(shown["steps"][0]["proving"].as_f64() > Some(0.0));
    let lost = fleet.run(&format!("logs {task} --attempt 1")).failure(0, "its host was lost");
    assert_eq!(lost.stdout, "on a\n");
}

#[test]
fn a_log_is_bounded_and_cannot_steer_a_terminal() {
    let fleet = Fleet::new(&prove(), r"seq 100000; printf '\033[2Jend\n'");
    let _agent = fleet.daemon("agent");
    fleet.submit([1]);
    let words = format!("logs {}", first_task(&fleet, 1));
    let piped = fleet.says(&words, "100000\n\x1b[2Jend\n");
    assert_eq!(piped.len(), 8 << 10);

    let logs = fleet.command(&words);
    let mut terminal = Command::new("python3");
    terminal.args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"]).current_dir(fleet.path(""));
    terminal.arg(logs.get_program()).args(logs.get_args());
    terminal.envs(logs.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let shown = Ran::from(fleet.start(&mut terminal)).success().stdout;
    assert!(shown.contains(r"\u{1b}[2Jend") && !shown.contains('\x1b'), "{shown}");
}

#[test]
fn work_goes_on_when_the_history_is_full_or_gone() {
    let fleet = Fleet::new(&prove(), "seq 1000");
    let api = |call: &str, body| {
        nats::api(&fleet.server.url(), &format!("STREAM.{call}.proofmill_seen_trail"), body)
    };
    let _agent = fleet.daemon("agent --slots 1");
    fleet.submit([1]);
    fleet.says("explain 1", "proved");
    let mut config = api("INFO", json!({}))["config"].take();
    config["max_bytes"] = 10_000.into();
    api("UPDATE", config);

    fleet.submit(2..=6);
    fleet.says("explain 6", "proved");
    fleet.says("explain 1", "no step of it is in the history");
    assert_eq!(api("DELETE", json!({}))["success"], true);
    fleet.submit([7]);
    fleet.results(7);
    fleet.says("explain 7", "no step of it is in the history");
}
