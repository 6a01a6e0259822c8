//! What the scheduler does across hosts, and when it is lost.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::nvml::{self, H100, RTX_4090, T4};
use crate::probes::Kind;
use crate::rig::{Rig, stage};
use crate::support::{Process, eventually, until};

const ON_A_GPU: &str = "hardware = 'gpu'";

fn agents<const N: usize>(rig: &Rig, names: [&str; N]) -> [Process; N] {
    names.map(|name| rig.daemon(&format!("agent --name {name} --slots 1")))
}

/// Waits until `status` names a scheduler that `is_wanted`.
#[track_caller]
fn scheduler(rig: &Rig, is_wanted: impl Fn(&str) -> bool) -> String {
    eventually("a scheduler", || {
        rig.status()["scheduler"].as_str().filter(|it| is_wanted(it)).map(str::to_owned)
    })
}

fn started_blocks(rig: &Rig) -> Vec<u64> {
    rig.journal().iter().filter(|entry| entry.starts).map(|entry| entry.block).collect()
}

#[test]
fn whichever_host_ends_first_starts_the_oldest_block() {
    let rig = Rig::new(&[stage("prove", "")]);
    let _agents = agents(&rig, ["a", "b", "c"]);
    rig.send("prove", 1..=20);
    let mut running = vec![1, 2, 3];
    running.iter().for_each(|&block| drop(rig.started(block)));
    for next in 4..=20 {
        rig.release(running.swap_remove(fastrand::usize(..3)));
        until("the next start", || started_blocks(&rig).len() == next as usize);
        assert_eq!(started_blocks(&rig).last(), Some(&next));
        running.push(next);
    }
}

#[test]
fn each_task_gets_the_smallest_card_of_the_fleet() {
    let rig = Rig::new(&[stage("prove", ON_A_GPU)]);
    let hosts = [("large", H100), ("small", T4), ("medium", RTX_4090)]
        .map(|(name, card)| (name, nvml::Host::new(&[card])));
    let _agents = hosts
        .each_ref()
        .map(|(name, host)| rig.agent(host, &format!("--name {name} --stages prove")));
    // Each host has then reported to the scheduler.
    rig.send("prove", 1..=3);
    (1..=3).for_each(|block| drop(rig.started(block)));
    (1..=3).for_each(|block| rig.complete(block));

    rig.send("prove", 4..=6);
    assert_eq!([4, 5, 6].map(|block| rig.started(block).agent), ["small", "medium", "large"]);
}

#[test]
fn tasks_keep_to_the_host_where_their_prover_is_warm() {
    let rig = Rig::new(&[Kind::Resident.stage("prove", "")]);
    let _collector = rig.daemon("collector");
    let _agents = agents(&rig, ["a", "b", "c", "d"]);
    for block in 1..=6 {
        rig.send("prove", [block]);
        rig.complete(block);
    }
    assert!((2..=6).all(|block| rig.started(block).worker == rig.started(1).worker));
}

#[test]
fn the_next_task_and_its_input_are_on_the_host_before_the_present_one_ends() {
    let rig = Rig::new(&[stage("prove", "")]);
    let collector = rig.daemon("collector --name c");
    let [agent] = agents(&rig, ["a"]);
    scheduler(&rig, |name| name == "c");
    rig.send("prove", [5]);
    rig.started(5);
    let holds_input = |size: u64| {
        let files = std::fs::read_dir(format!("/proc/{}/fd", agent.pid())).unwrap().flatten();
        files
            .filter_map(|file| file.path().metadata().ok())
            .any(|file| file.len() / 100_000 == size / 100_000)
    };
    for (block, size) in [(7, 1_000_000), (6, 2_000_000)] {
        rig.run_on(
            "submit --queue prove",
            json!({ "block": block, "pad": "x".repeat(size) }).to_string(),
        )
        .success();
        until("the input", || holds_input(size as u64));
    }

    collector.signal(Signal::SIGSTOP);
    rig.release(5);
    rig.started(6);
    assert_eq!(started_blocks(&rig), [5, 6]);
}

#[test]
fn no_proof_is_disturbed_as_the_role_passes_from_collector_to_collector_to_agent() {
    let rig = Rig::with_delivery(&[stage("prove", "")], "lease = '10s'");
    let mut collectors =
        ["x", "y"].map(|name| (name, rig.daemon(&format!("collector --name {name}"))));
    let _agent = rig.daemon("agent --name a --slots 3");
    rig.send("prove", [1]);
    rig.started(1);
    until("a standby", || rig.status()["standby"].is_string() && rig.status()["scheduler"] != "a");

    let first = scheduler(&rig, |_| true);
    collectors.sort_by_key(|(name, _)| *name != first);
    collectors[0].1.kill();
    rig.send("prove", [2]);
    rig.started(2);
    collectors[1].1.signal(Signal::SIGTERM);
    collectors[1].1.wait();
    rig.send("prove", [3]);
    rig.started(3);

    assert_eq!(
        (rig.status()["scheduler"].clone(), rig.status()["standby"].clone()),
        (json!("a"), Value::Null)
    );
    rig.finish(3);
    assert_eq!(started_blocks(&rig), [1, 2, 3]);
}

#[test]
fn a_scheduler_that_was_frozen_and_wakes_up_breaks_no_limit() {
    let rig = Rig::with_delivery(&[stage("prove", "max_in_flight = 2")], "lease = '10s'");
    let collector = rig.daemon("collector --name c");
    let _agents = ["a", "b"].map(|name| rig.daemon(&format!("agent --name {name} --slots 4")));
    scheduler(&rig, |name| name == "c");
    collector.signal(Signal::SIGSTOP);
    rig.send("prove", 1..=30);
    rig.started(2);
    collector.signal(Signal::SIGCONT);
    rig.finish(30);

    let running = rig.journal().into_iter().scan(0, |running, entry| {
        *running += if entry.starts { 1 } else { -1 };
        Some(*running)
    });
    assert_eq!((running.max(), started_blocks(&rig).len()), (Some(2), 30));
}

#[test]
fn with_no_scheduler_up_status_and_explain_still_answer_and_say_so() {
    let rig = Rig::new(&[stage("prove", "")]);
    rig.send("prove", [1]);
    let (status, explained) = (rig.run("status").success(), rig.run("explain 1").success());
    assert!(status.stdout.contains("No scheduler is up."), "{status:?}");
    assert!(
        explained.stderr.contains("No scheduler is up.")
            && explained.stdout.contains("no agent is running")
    );

    let _agent = agents(&rig, ["a"]);
    until("the election", || rig.run("status").stdout.contains("The scheduler is a."));
}
