//! What a lost message costs.

use super::rig::{Rig, running, task};

#[test]
fn an_assignment_that_is_not_confirmed_goes_to_another_host() {
    let mut rig = Rig::new("", &["frozen"]);
    rig.agents.get_mut("frozen").unwrap().deaf = true;
    rig.put("a", 0, task(1));
    assert_eq!(rig.due(), "frozen starts 0");
    rig.join("h", 1, &[]);
    assert_eq!(rig.after(749), "");
    assert_eq!(rig.after(1), "h starts 0");
}

#[test]
fn a_report_that_crosses_an_assignment_does_not_free_its_slot() {
    let mut rig = Rig::new("", &["h"]);
    rig.agents.get_mut("h").unwrap().deaf = true;
    rig.put("a", 0, task(1));
    rig.put("a", 1, task(2));
    assert_eq!(rig.due(), "h starts 0");
    rig.report("h");
    assert_eq!(rig.due(), "");
}

#[test]
fn the_order_to_stop_a_cancelled_run_is_repeated() {
    let mut rig = Rig::new("", &["h"]);
    rig.put("a", 0, task(1));
    assert_eq!(rig.due(), "h starts 0");
    rig.cancel(1, 1);
    assert_eq!(rig.due(), "h checks 0");
    assert_eq!(rig.after(1000), "h checks 0");
}

#[test]
fn a_withdrawn_next_task_is_withdrawn_again() {
    let mut rig = Rig::new("", &["h"]);
    (0..2).for_each(|number| rig.put("b", number, task(number)));
    assert_eq!(rig.all_due(), ["h starts 0", "h next [1]"]);
    rig.agents.get_mut("h").unwrap().deaf = true;
    rig.remove(1);
    assert_eq!(rig.all_due(), ["h next []"]);
    rig.now += std::time::Duration::from_millis(600);
    rig.report("h");
    assert_eq!(rig.all_due(), ["h next []"]);
}

#[test]
fn a_live_host_is_told_to_let_go_of_a_task_that_it_has_no_job_for() {
    let mut rig = Rig::new("", &["h"]);
    rig.put("a", 0, running(1, "h"));
    assert_eq!(rig.after(600), "");
    assert_eq!(rig.after(600), "h releases 0");
}
