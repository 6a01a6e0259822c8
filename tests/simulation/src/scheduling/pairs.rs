//! A bad card among those of a task that takes two, which few seeds come across.

use std::time::Duration;

use super::plan::{Defect, HostPlan, Plan, StagePlan};
use super::run::simulate_plan;
use super::site::Sight;

#[test]
fn a_good_card_does_not_stay_in_quarantine_with_its_bad_partner() {
    let host = |index, cards, defect| HostPlan {
        name: format!("host-{index}"),
        cards: vec![24; cards],
        cpu_slots: 0,
        denied_the_bus: false,
        defect,
        mended_after: Duration::MAX,
    };
    let stage = StagePlan {
        name: "pair",
        gpus: 2,
        min_vram: 24,
        vram: None,
        resident: false,
        setup: false,
        max_in_flight: None,
        follows: false,
        takes: 1000..1001,
    };
    let hosts = vec![host(0, 2, None), host(1, 3, Some(Defect::BadCard(0)))];
    let plan = Plan { stages: vec![stage], hosts, bad_tasks: false, faults: 0, mishap_odds: None };
    fastrand::seed(0);
    let (_, sights) = simulate_plan(plan, None, false).unwrap();
    assert!(sights.contains(&Sight::Quarantine), "{sights:?}");
}
