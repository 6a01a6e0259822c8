//! Fleets that few seeds come across, set up on purpose.

use std::collections::BTreeSet;
use std::time::Duration;

use super::plan::{Defect, HostPlan, Plan, StagePlan};
use super::run::simulate_plan;
use super::site::Sight;

fn host(index: usize, cards: usize, defect: Option<Defect>) -> HostPlan {
    HostPlan {
        name: format!("host-{index}"),
        cards: vec![24; cards],
        cpu_slots: 0,
        denied_the_bus: false,
        defect,
        mended_after: Duration::MAX,
    }
}

/// Runs one stage, whose tasks take so many GPUs, in fair weather.
fn simulate(gpus: usize, hosts: Vec<HostPlan>) -> BTreeSet<Sight> {
    let stage = StagePlan {
        name: "prove",
        gpus,
        min_vram: 24,
        vram: None,
        resident: false,
        setup: false,
        max_in_flight: None,
        follows: false,
        takes: 1000..1001,
    };
    let plan = Plan { stages: vec![stage], hosts, bad_tasks: false, faults: 0, mishap_odds: None };
    fastrand::seed(0);
    simulate_plan(plan, None, false).unwrap().1
}

#[test]
fn a_good_card_does_not_stay_in_quarantine_with_its_bad_partner() {
    let hosts = vec![host(0, 2, None), host(1, 3, Some(Defect::BadCard(0)))];
    assert!(simulate(2, hosts).contains(&Sight::Quarantine));
}

#[test]
fn a_task_of_two_cards_does_not_wait_for_one_that_is_left_over() {
    assert!(simulate(2, vec![host(0, 3, Some(Defect::FailsFast))]).contains(&Sight::Death));
}

#[test]
fn racing_agents_that_fail_everything_do_not_leave_the_work_to_each_other() {
    let racer =
        |index| HostPlan { denied_the_bus: true, ..host(index, 1, Some(Defect::FailsFast)) };
    assert!(simulate(1, vec![racer(0), racer(1)]).contains(&Sight::Death));
}
