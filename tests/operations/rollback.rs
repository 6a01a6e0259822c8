//! A store that goes back in time under running processes.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::site::{PROVE, Site};
use crate::support::nats::api;
use crate::support::{Process, Signal, blocks, until};

const NOTICED: &str = "has gone back in time";

/// Stops the server, has `change` work on its folder of streams, and starts it again.
fn with_disk(site: &mut Site, change: impl FnOnce(&Path)) {
    site.server.process.signal(Signal::SIGTERM);
    site.server.process.wait();
    change(&site.server.folder().join("nats"));
    site.server.restart();
}

fn copy_disk(site: &mut Site) {
    with_disk(site, |disk| {
        let copy = Command::new("cp").arg("-a").arg(disk).arg(disk.with_extension("copy")).status();
        assert!(copy.unwrap().success());
    });
}

fn restore_disk(site: &mut Site) {
    with_disk(site, |disk| {
        fs::remove_dir_all(disk).unwrap();
        fs::rename(disk.with_extension("copy"), disk).unwrap();
    });
}

fn printed(follower: &Process) -> Vec<u64> {
    let stdout = follower.stdout();
    let lines = stdout.lines().filter_map(|line| serde_json::from_str(line).ok());
    blocks(&lines.collect::<Vec<Value>>())
}

/// An agent and a reader that have seen blocks 1 and 2.
fn busy_site() -> (Site, Process, Process) {
    let site = Site::new(PROVE);
    site.open("all");
    let agent = site.daemon("agent --slots 1");
    site.submit([1, 2]);
    let follower = site.start(&mut site.command("results --follow"));
    until("two results", || printed(&follower).len() == 2);
    (site, agent, follower)
}

#[test]
fn after_a_lost_disk_running_processes_start_afresh_by_themselves() {
    let (mut site, mut agent, mut follower) = busy_site();
    site.run("cancel --from-block 2").success();
    with_disk(&mut site, |disk| fs::remove_dir_all(disk).unwrap());
    agent.wait_for_log(NOTICED);
    follower.wait_for_log(NOTICED);
    site.submit([3, 4]);
    until("the new results", || printed(&follower) == [1, 2, 3, 4]);
    until("the warning", || site.run("status").success().stdout.contains("went back in time"));
}

#[test]
fn after_a_restore_new_blocks_are_proved_and_printed_once() {
    let (mut site, mut agent, mut follower) = busy_site();
    copy_disk(&mut site);
    site.submit(3..=9);
    until("nine results", || printed(&follower).len() == 9);
    assert!(!agent.stderr().contains(NOTICED), "a restart is no rollback");
    restore_disk(&mut site);
    site.submit([10]);
    agent.wait_for_log(NOTICED);
    follower.wait_for_log(NOTICED);
    until("the new result", || printed(&follower) == Vec::from_iter(1..=10));
}

#[test]
fn processes_that_were_away_notice_even_when_others_have_written_past_them() {
    let (mut site, mut agent, mut follower) = busy_site();
    copy_disk(&mut site);
    site.run("cancel --from-block 3").success();
    site.submit([3]);
    until("three results", || printed(&follower).len() == 3);
    [&agent, &follower].iter().for_each(|process| process.signal(Signal::SIGSTOP));
    restore_disk(&mut site);
    let other = site.daemon("agent --name other --slots 1");
    site.submit(4..=30);
    site.results(29);
    drop(other);
    site.submit([31]);
    [&agent, &follower].iter().for_each(|process| process.signal(Signal::SIGCONT));
    agent.wait_for_log(NOTICED);
    follower.wait_for_log(NOTICED);
    until("the new results", || printed(&follower) == Vec::from_iter(1..=31));
}

#[test]
fn a_cancel_that_only_the_results_remember_hides_no_new_result() {
    let site = Site::new(PROVE);
    site.open("all");
    site.run_on("submit", "1").success();
    site.run("cancel --from-block 5").success();
    let filter = json!({ "filter": "proofmill.ops.rec.cancel.>" });
    api(&site.nats, "STREAM.PURGE.proofmill_ops_rec", filter);
    site.submit([5]);
    let _agent = site.daemon("agent --slots 1");
    assert_eq!(blocks(&site.results(2)), [1, 5]);
}

#[test]
fn a_cancel_covers_no_message_of_an_entry_stream_that_was_made_anew() {
    let site = Site::new(PROVE);
    site.open("all");
    site.submit([1]);
    site.client.publish("in.blocks", "5").unwrap();
    site.run("cancel --from-block 5").success();
    api(&site.nats, "STREAM.DELETE.proofmill_ops_in", json!({}));
    let _agent = site.daemon("agent --slots 1");
    site.client.publish("in.blocks", "6").unwrap();
    assert_eq!(blocks(&site.results(2)), [1, 6]);
}
