//! Rare races that leave a blob behind, set up on purpose.

use std::sync::Arc;

use proofmill_ledger::{Content, Key, Kind, Owner};
use proofmill_pipeline::task::Id;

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
        let planned_at = ledger.create(&barrier, &"at rest").await.unwrap().unwrap();
        let owner = Owner::Decision { record: barrier.id, handoff: barrier.id.nth(1) };
        ledger.store_blob(owner, Content::Memory("a group".into())).await.unwrap();

        audit::storage(&world).await.unwrap();
        let late_decision = ledger.update(&barrier, &"names the blob", planned_at).await.unwrap();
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
