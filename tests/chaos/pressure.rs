//! More comes in than there is room for.

use std::fs;
use std::thread::sleep;

use crate::fleet::{Fleet, LEASE, assert_all_alive, together};
use crate::support::nats::{Ballast, NEWEST, limited_account, request};
use crate::support::{Ran, Server, block_lines, until};

/// While the store is full a proof ends, a producer comes, and a whole lease passes.
fn survives_a_full_store(config: &str, symptom: &str, make_room: impl FnOnce(&mut Fleet, Ballast)) {
    let mut fleet = Fleet::on(Server::cluster_with(NEWEST, config), "");
    let (mut members, gate, project) = (fleet.members(), fleet.gate(1), &fleet.project);
    project.submit(1..=10);
    until("all proofs to start", || fleet.starts().len() == 10);

    let ballast = Ballast::fill(&project.nats, 3);
    until("a word about it", || members.iter().any(|member| member.stderr().contains(symptom)));
    gate.open();
    let mut producer = project.feed(&mut project.command("submit"), block_lines(11..=40));
    sleep(LEASE);
    assert!(producer.is_running(), "{}", producer.stderr());

    make_room(&mut fleet, ballast);
    Ran::from(producer).success();
    fleet.ends_with(40);
    fleet.assert_each_ran_once(40);
    assert_all_alive(&mut members);
}

#[test]
fn a_full_account_holds_everything_up_and_drops_nothing() {
    survives_a_full_store(&limited_account("8MB"), "the store is full", |_, ballast| {
        ballast.remove()
    });
}

/// Such servers elect no leader, so nothing can be deleted from them either.
#[test]
fn a_cluster_at_its_own_limit_goes_on_once_that_is_raised() {
    survives_a_full_store("jetstream { max_file_store: 4MB }", "out of storage", |fleet, _| {
        for server in &mut fleet.servers {
            let config = server.folder().join("nats.conf");
            fs::write(&config, fs::read_to_string(&config).unwrap().replace("4MB", "1GB")).unwrap();
            server.restart();
        }
    });
}

#[test]
fn a_producer_waits_at_max_store_until_work_has_made_room() {
    let fleet = Fleet::new("max_store = '1MB'");
    let task = |block| format!("{{\"block\":{block},\"pad\":\"{}\"}}\n", "x".repeat(30_000));
    let input: String = (1..=120).map(task).collect();
    let mut producer = fleet.project.feed(&mut fleet.project.command("submit"), &input);
    producer.wait_for_log("max_store");
    let held = fleet.stream("blob", "none")["bytes"].as_u64().unwrap();
    assert!(held < input.len() as u64 * 2 / 3, "{held} bytes went in");

    let _members = fleet.members();
    Ran::from(producer).success();
    fleet.ends_with(120);
    fleet.assert_each_ran_once(120);
}

#[test]
fn a_flood_of_ten_times_the_depth_waits_its_turn() {
    let fleet = Fleet::new("max_depth = 20");
    let waiting = || {
        let state = fleet.stream("rec", "task.prove.>");
        state["subjects"].as_object().map_or(0, |subjects| subjects.len())
    };
    let mut producer =
        fleet.project.feed(&mut fleet.project.command("submit"), block_lines(1..=200));
    producer.wait_for_log("max_depth");
    until("the queue to fill", || waiting() >= 20);
    assert_eq!((waiting(), producer.is_running()), (20, true));

    let mut members = fleet.members();
    Ran::from(producer).success();
    fleet.ends_with(200);
    fleet.assert_each_ran_once(200);
    assert_all_alive(&mut members);
}

#[test]
fn five_hundred_duplicates_do_no_work() {
    let fleet = Fleet::new("");
    let _members = fleet.members();
    let publish = |times: usize| {
        let bodies = (1..=25).cycle().take(25 * times).map(|block| block.to_string());
        for answer in request(&fleet.project.nats, "proofmill.chaos.in.blocks", bodies) {
            assert!(answer.unwrap()["error"].is_null());
        }
    };
    // The originals race with 250 duplicates. As many again come when the work is done.
    together(0..=5, |producer| match producer {
        0 => publish(6),
        _ => fleet.project.submit(1..=25),
    });
    fleet.project.results(25);
    publish(10);
    until("the ingress stream to empty", || fleet.stream("in", "none")["messages"] == 0);
    fleet.ends_with(25);
    fleet.assert_each_ran_once(25);
}
