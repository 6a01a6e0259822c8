//! Backups that are taken under load, and restored on an empty server.

use std::fs;

use serde_json::Value;

use crate::fleet::{Fleet, assert_whole, together};
use crate::support::nats::{NEWEST, OLDEST};
use crate::support::project::block_lines;
use crate::support::{Ran, Server, blocks};

const BLOCKS: u64 = 60;

#[test]
fn a_backup_under_load_restores_all_that_was_accepted_before_it() {
    together([(OLDEST, false), (NEWEST, false), (NEWEST, true)], |(version, clustered)| {
        let servers = || match clustered {
            true => Server::cluster(version),
            false => vec![Server::with(version, "jetstream {}")],
        };
        let mut fleet = Fleet::on(servers(), "max_attempts = 10");
        fleet.attach(20_000);
        let (members, gate) = (fleet.members(), fleet.gate(BLOCKS));
        fleet.project.submit(1..=BLOCKS);
        fleet.project.results(3);
        fleet.project.run("backup saved").success();
        fleet.project.submit([BLOCKS + 1]);
        gate.open();
        drop(members);

        fleet.servers = servers();
        fleet.project.nats = Server::urls(&fleet.servers);
        fleet.project.run("restore saved").success();
        assert!(fleet.project.run("status").success().stdout.contains("went back in time"));
        let _members = fleet.members();
        let after = fleet.project.run_on("submit", block_lines([BLOCKS, BLOCKS + 1])).success();
        assert!(after.stderr.contains("Submitted 1 task"), "{}", after.stderr);
        assert_whole(&fleet.ends_with(BLOCKS + 1), BLOCKS + 1);
        let saved = fleet.project.run("results --attachments files").success().json_lines();
        assert_eq!(fs::read_dir(fleet.project.path("files")).unwrap().count(), saved.len());
    });
}

#[test]
fn a_restore_refuses_a_pipeline_that_exists_and_a_backup_that_is_not_whole() {
    let fleet = Fleet::on(vec![Server::new()], "");
    let run = |words| -> Ran { fleet.project.run(words) };
    fleet.project.submit([1]);
    run("backup saved").success();
    run("backup saved").failure(2, "is not empty");
    fleet.project.submit([2]);
    run("restore saved").failure(2, "a restore would drop what it holds");

    run("purge --yes").success();
    let file = fleet.project.path("saved/proofmill_chaos_rec.snapshot");
    let whole = fs::read(&file).unwrap();
    fs::write(&file, &whole[..whole.len() / 2]).unwrap();
    run("restore saved").failure(2, "has the wrong size");
    run("restore nowhere").failure(2, "is not a whole backup");
    fs::write(&file, whole).unwrap();
    run("restore saved").success();
    let _members = fleet.members();
    assert_eq!(blocks(&fleet.ends_with(1)), [1]);
}

#[test]
fn a_cancel_during_a_backup_still_covers_the_entry_messages_that_came_before_it() {
    let fleet = Fleet::on(vec![Server::new()], "");
    let (project, log) = (&fleet.project, "proofmill_chaos_out");
    project.run_on("submit", "").success();
    project.run_on("submit --as-producer", block_lines([1, 2])).success();
    for words in ["backup early", "cancel --from-block 2", "backup late", "purge --yes"] {
        project.run(words).success();
    }
    // The log is copied after the records.
    let manifest = |folder| -> Value {
        serde_json::from_slice(&fs::read(project.path(folder).join("manifest.json")).unwrap())
            .unwrap()
    };
    let (mut early, late, file) = (manifest("early"), manifest("late"), format!("{log}.snapshot"));
    for (part, name) in [("streams", log), ("files", &file)] {
        early["r"][part][name] = late["r"][part][name].clone();
    }
    project.write("early/manifest.json", early.to_string());
    fs::copy(project.path("late").join(&file), project.path("early").join(&file)).unwrap();

    project.run("restore early").success();
    let _members = fleet.members();
    project.results(1);
    let again = project.run_on("submit", block_lines([2])).success();
    assert!(again.stderr.contains("Submitted 1 task"), "{}", again.stderr);
}
