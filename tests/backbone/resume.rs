//! `run --state`: whatever ends a run, the same command goes on from there.

use proofmill_store::{EmbeddedStore, Key, Kind, Store};
use serde_json::json;

use crate::support::{Process, Project, Signal, block_lines, blocks, until};
use crate::{COPY, ORDERED, one_stage, payloads, scripted};

const RESUMABLE: &str = "run pipeline.toml --input - --slots 1 --state ../run";

/// A run of blocks 1 to 5 that has printed two results, and is proving block 3 until `shared/go` exists.
fn held_at_block_3() -> (Project, Process) {
    let project = scripted(
        "echo $PROOFMILL_BLOCK.$PROOFMILL_ATTEMPT >> shared/starts
         until [ $PROOFMILL_BLOCK != 3 ] || [ -e shared/go ]; do sleep 0.05; done; cp $in $out",
        &format!("{ORDERED}\n[delivery]\nmax_attempts = 1"),
    );
    let run = project.feed(&mut project.command(RESUMABLE), block_lines(1..=5));
    until("block 3 to start", || {
        project.lines("shared/starts").len() == 3 && run.stdout().lines().count() == 2
    });
    (project, run)
}

#[test]
fn a_stopped_run_proves_nothing_finished_again_and_uses_no_attempt() {
    for signal in [Signal::SIGKILL, Signal::SIGINT, Signal::SIGTERM] {
        let (project, mut first) = held_at_block_3();
        first.signal(signal);
        assert_eq!(first.wait().code(), (signal != Signal::SIGKILL).then_some(1), "{signal}");

        project.write("shared/go", "");
        let second = project.run_on(RESUMABLE, block_lines(1..=5)).success();
        assert_eq!(blocks(&second.json_lines()), [1, 2, 3, 4, 5]);
        assert!(second.stdout.starts_with(&first.stdout()));

        let third = project.run_on(RESUMABLE, block_lines(1..=5)).success();
        assert_eq!(third.stdout, second.stdout);
        assert_eq!(project.lines("shared/starts"), ["1.1", "2.1", "3.1", "3.1", "4.1", "5.1"]);
    }
}

#[test]
fn a_state_folder_serves_one_run_at_a_time() {
    let (project, mut first) = held_at_block_3();
    project.run_on(RESUMABLE, "6").failure(2, "another process is using");
    project.write("shared/go", "");
    assert!(first.wait().success());
    assert_eq!(first.stdout().lines().count(), 5);
}

#[test]
fn a_longer_input_goes_on_after_a_short_group() {
    let project = scripted(
        "echo $PROOFMILL_BLOCK >> shared/starts; cp $in $out",
        &format!(
            "[collector.batch]\ninput = 'proofs'\noutput = 'batches'\nstrategy = 'sequential'\ncount = 3\n{}",
            ORDERED.replace("proofs", "batches")
        ),
    );
    project.run_on(RESUMABLE, block_lines(1..=4)).success();
    let longer = project.run_on(RESUMABLE, block_lines(1..=8)).success();
    assert_eq!(payloads(&longer), json!([[1, 2, 3], [4], [5, 6], [7, 8]]));
    assert_eq!(project.lines("shared/starts").len(), 8);
}

#[test]
fn a_dead_task_gets_another_chance_and_a_gap_can_be_filled() {
    let project = scripted(
        "[ $PROOFMILL_BLOCK != 2 ]; cp $in $out",
        &format!("{ORDERED}\n[delivery]\nmax_attempts = 1"),
    );
    project.run_on(RESUMABLE, "1 2 4").failure(1, "is dead");
    project.script("prove", "cp $in $out");
    project.run_on(RESUMABLE, "1 2 4").failure(1, "waits for block 3");
    assert_eq!(payloads(&project.run_on(RESUMABLE, "3").success()), json!([1, 2, 3, 4]));
}

#[test]
fn the_state_of_another_pipeline_is_refused() {
    let project = one_stage(COPY);
    project.run_on(RESUMABLE, "1").success();
    project
        .write("pipeline.toml", project.lines("pipeline.toml").join("\n").replace("test", "other"));
    project.run_on(RESUMABLE, "1").failure(2, "holds the pipeline `test`, not `other`");
}

#[tokio::test]
async fn a_newer_stored_format_is_refused() {
    let project = one_stage(COPY);
    project.run_on(RESUMABLE, "1").success();
    let store = EmbeddedStore::open(&project.path("../run/ledger.redb")).unwrap();
    store.put(&Key::sole(Kind::Extent), r#"{"v":99,"new":[]}"#.into(), None).await.unwrap();
    drop(store);
    project.run_on(RESUMABLE, "2").failure(2, "has format version 99");
}
