//! Rare races between the deletion of a blob and its users, set up on purpose.

use std::sync::Arc;

use futures_util::StreamExt;
use proofmill_artifacts::{Content, Owner};
use proofmill_ledger::{CommitAge, DoneReason, Ledger, NewTask, QueueWriter, ResultEvent};
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::{Attachment, Blob, Id, StoredCommit};
use proofmill_store::{Key, Kind};

use crate::audit;
use crate::link::Link;
use crate::scenario::Scenario;
use crate::world::{World, on_simulated_clock, simulate_scenario};

#[test]
fn the_upload_of_a_lost_decision_is_swept_though_its_record_never_changes_again() {
    fastrand::seed(0);
    on_simulated_clock(async {
        let world = Arc::new(World::new(Scenario { faults: 1, ..Scenario::random() }, false));
        let ledger = world.open(&Link::new(&world, false)).await.unwrap();
        let barrier = Key::of(Kind::Barrier, "span", Id::named("group"));
        let planned_at = ledger.records.create(&barrier, &"at rest").await.unwrap().unwrap();
        let owner = Owner::Decision { record: barrier.id, handoff: barrier.id.nth(1) };
        ledger.blobs.store(owner, Content::Memory("a group".into())).await.unwrap();

        audit::storage(&world).await.unwrap();
        let late_decision =
            ledger.records.update(&barrier, &"names the blob", planned_at).await.unwrap();
        assert_eq!(late_decision, None, "the blob has gone, so nothing may name it");
    });
}

#[test]
fn copies_that_finish_together_leave_no_blob() {
    for seed in 0..8 {
        fastrand::seed(seed);
        let scenario = Scenario {
            redundancy: "copies = 3\naccept = 2",
            agents: 3,
            blobs: true,
            dead_heats: true,
            faults: 0,
            cancels: 0,
            duplicates: false,
            provers_fail: false,
            mishap_odds: None,
            restores: false,
            solo: false,
            ..Scenario::random()
        };
        simulate_scenario(scenario, None, false)
            .unwrap_or_else(|broken| panic!("{seed}: {broken}"));
    }
}

/// A stored commit whose one output is a result with a file.
async fn result_with_a_file() -> (Ledger, StoredCommit, Blob) {
    let world = Arc::new(World::new(Scenario { faults: 1, ..Scenario::random() }, false));
    let ledger = world.open(&Link::new(&world, false)).await.unwrap();
    let (id, input) = (Id::named("task"), InputTask { line: 1, block: 1, payload: "1".into() });
    let task = NewTask::with_id(id.nth(0), "read by nobody", input, 0);
    let (owner, mut commit) =
        QueueWriter::new(&ledger).unwrap().commit_of(id, id, task).await.unwrap();
    let blob = ledger.blobs.store(owner, Content::Memory("a proof".into())).await.unwrap();
    commit.outputs[0].attachments.push(Attachment { name: "proof".into(), blob: blob.clone() });
    let commit = ledger.commits.prepare(owner, commit).await.unwrap();
    (ledger, commit, blob)
}

#[test]
fn a_stalled_process_releases_no_result_whose_files_have_been_deleted() {
    fastrand::seed(0);
    on_simulated_clock(async {
        let (ledger, commit, blob) = result_with_a_file().await;
        ledger.tasks.mark_done(commit.id, DoneReason::Cancelled).await.unwrap();
        ledger.blobs.gc.release([&blob]).await.unwrap();
        ledger.commits.apply(&commit, CommitAge::Unknown, |_| async { Ok(()) }).await.unwrap();
        let first = ledger.results.follow(None).next().await.unwrap().unwrap();
        assert!(matches!(first, ResultEvent::CaughtUp), "{first:?}");
    });
}

#[test]
fn a_result_whose_entry_is_newer_than_the_restored_records_gets_its_files_back() {
    fastrand::seed(0);
    on_simulated_clock(async {
        let (ledger, commit, _) = result_with_a_file().await;
        let apply = || ledger.commits.apply(&commit, CommitAge::Unknown, |_| async { Ok(()) });
        apply().await.unwrap();
        ledger.records.delete(&Key::new(Kind::Result, commit.id.nth(0))).await.unwrap();
        apply().await.unwrap();
        let first = ledger.results.follow(None).next().await.unwrap().unwrap();
        assert!(
            matches!(&first, ResultEvent::Result(it) if it.attachments.len() == 1),
            "{first:?}"
        );
    });
}
