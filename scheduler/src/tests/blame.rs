//! Whose fault a failure is.

use proofmill_pipeline::task::Failure::{self, HostLost};
use proofmill_store::Event;

use super::rig::{Rig, failed_on, failing, id, running, task};

const EXIT: &Failure = &Failure::Exit(1);

/// `good` is busy with task 99, of block 0.
fn beside_a_busy_host(others: &[&str]) -> Rig {
    let mut rig = Rig::new("", &["good"]);
    rig.put("a", 99, task(0));
    assert_eq!(rig.due(), "good starts 99");
    rig.put("a", 99, running(0, "good"));
    others.iter().for_each(|name| rig.join(name, 1, &[]));
    rig
}

fn has_failed(rig: &mut Rig, host: &str, tasks: impl IntoIterator<Item = u64>) {
    rig.agents.get_mut(host).unwrap().failing = failing(tasks);
    rig.report(host);
}

/// `bad` has failed three tasks that `good` then proved.
fn with_a_quarantined_host() -> Rig {
    let mut rig = beside_a_busy_host(&["bad"]);
    has_failed(&mut rig, "bad", 0..3);
    for number in 0..3 {
        assert_eq!(rig.due(), "");
        rig.put("a", number, running(1, "good"));
        rig.remove(number);
    }
    assert_eq!(rig.due(), "quarantine bad");
    rig
}

#[test]
fn a_retry_is_left_to_another_host_for_a_lease() {
    let mut rig = beside_a_busy_host(&["h"]);
    rig.put("a", 0, failed_on(&["h"], EXIT));
    assert_eq!(rig.after(4999), "");
    assert_eq!(rig.after(1), "h starts 0");
}

#[test]
fn a_task_does_not_die_while_a_host_has_yet_to_try_it() {
    let mut rig = beside_a_busy_host(&["x", "y", "z"]);
    rig.put("a", 0, failed_on(&["x", "y", "z"], EXIT));
    assert_eq!(rig.after(3_600_000), "");
    rig.remove(99);
    rig.leave("good");
    assert_eq!(rig.due(), "give up 0");
}

#[test]
fn a_lone_host_tries_its_other_cards_first() {
    let mut rig = Rig::new("hardware = 'gpu'", &[]);
    rig.join("h", 0, &[16, 16, 16, 24]);
    rig.put("a", 0, failed_on(&["h/0", "h/1", "h/2"], EXIT));
    assert_eq!(rig.due(), "h/3 starts 0");
}

#[test]
fn the_failures_of_workers_that_fail_everything_do_not_count() {
    let mut rig = Rig::new("", &["good", "x", "y"]);
    has_failed(&mut rig, "x", 0..5);
    has_failed(&mut rig, "y", 0..5);
    rig.put("a", 0, failed_on(&["x", "y", "good", "good"], EXIT));
    assert_eq!(rig.due(), "good starts 0");
    rig.put("a", 1, failed_on(&["x", "good", "good", "good"], EXIT));
    assert_eq!(rig.due(), "give up 1");
}

#[test]
fn where_every_worker_fails_everything_tasks_still_die() {
    let mut rig = Rig::new("", &["h"]);
    has_failed(&mut rig, "h", 0..5);
    rig.put("a", 0, failed_on(&["h"; 3], EXIT));
    rig.put("a", 1, task(2));
    assert_eq!(rig.due(), "h starts 1, give up 0");
}

#[test]
fn a_bad_task_does_not_tour_a_whole_large_fleet() {
    let names: Vec<_> = (0..40).map(|number| format!("h{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let mut rig = Rig::new("", &names);
    rig.put("a", 0, failed_on(&names[..16], EXIT));
    assert_eq!(rig.due(), "give up 0");

    // Hosts that have proved nothing since may all have an old prover.
    names[..16].iter().for_each(|name| has_failed(&mut rig, name, [1]));
    rig.put("a", 1, failed_on(&names[..16], EXIT));
    assert!(rig.due().ends_with("starts 1"));
}

#[test]
fn lost_hosts_cost_no_attempt_until_there_are_too_many() {
    let verdict = |lost: &[&str]| {
        let mut rig = Rig::new("", &["h"]);
        rig.put("a", 0, failed_on(lost, &HostLost));
        rig.due()
    };
    assert_eq!(verdict(&["spot"; 7]), "h starts 0");
    assert_eq!(verdict(&["spot"; 8]), "give up 0");
}

#[test]
fn a_quarantined_worker_is_tried_rarely_and_with_the_last_task() {
    let mut rig = with_a_quarantined_host();
    rig.put("a", 10, task(10));
    rig.put("a", 11, task(11));
    assert_eq!(rig.after(29_999), "");
    assert_eq!(rig.after(1), "bad tries 11");

    rig.finish("bad", 11);
    assert_eq!(rig.after(59_999), "");
    rig.agents.get_mut("bad").unwrap().failing.clear();
    assert_eq!(rig.after(0), "release a worker");
    assert_eq!(rig.due(), "bad starts 10");
}

#[test]
fn a_trial_does_not_take_the_one_task_that_the_chain_waits_for() {
    let mut rig = with_a_quarantined_host();
    rig.put("a", 10, task(0));
    assert_eq!(rig.after(3_600_000), "");
}

#[test]
fn a_quarantine_gives_way_to_an_operator_and_to_the_lack_of_any_other_worker() {
    let mut rig = with_a_quarantined_host();
    rig.put("a", 10, task(10));
    rig.observe(Event::Removed(rig.quarantined[0].clone(), 0));
    assert_eq!(rig.due(), "bad starts 10, bad is forgiven");

    let mut rig = with_a_quarantined_host();
    rig.finish("good", 99);
    rig.leave("good");
    rig.put("a", 10, task(10));
    assert_eq!(rig.due(), "bad starts 10");
}

#[test]
fn a_trial_that_hangs_is_taken_back_once_the_line_has_reached_it() {
    let mut rig = with_a_quarantined_host();
    rig.put("a", 10, task(10));
    rig.put("a", 11, task(11));
    assert_eq!(rig.after(30_000), "bad tries 11");
    rig.end("good", 99, crate::SlotState::Nothing, true);
    rig.remove(99);
    assert_eq!(rig.due(), "good starts 10");
    assert_eq!(rig.after(59_000), "");
    assert_eq!(rig.after(2000), "bad hands back 11");
}

#[test]
fn a_task_waits_for_a_host_that_is_still_setting_up() {
    let mut rig = Rig::new("", &["old", "new"]);
    rig.set_up("new");
    rig.put("a", 0, failed_on(&["old"; 3], EXIT));
    assert_eq!(rig.after(3_600_000), "");
}

#[test]
fn a_host_that_had_no_room_on_disk_for_a_task_gets_it_only_if_there_is_no_other() {
    let mut rig = beside_a_busy_host(&["small"]);
    rig.agents.get_mut("small").unwrap().faulted = vec![id(0)];
    rig.put("a", 0, task(1));
    rig.put("a", 1, task(2));
    assert_eq!(rig.after(0), "small starts 1");
    rig.finish("small", 1);
    rig.remove(99);
    rig.leave("good");
    assert_eq!(rig.due(), "small starts 0");
}

#[test]
fn a_new_scheduler_hears_from_the_hosts_before_it_gives_a_task_up() {
    let mut rig = Rig::new("", &["good", "x"]);
    rig.agents.get_mut("x").unwrap().deaf = true;
    rig.after(6000);
    rig.put("a", 0, failed_on(&["x", "x", "good"], EXIT));
    rig.now += std::time::Duration::from_secs(60);
    rig.scheduler.stand_by(rig.now);
    assert_eq!(rig.after(0), "");
}

#[test]
fn an_agent_that_schedules_for_itself_does_not_leave_its_work_to_hosts_it_knows_nothing_of() {
    let mut rig = Rig::new("", &["me", "other"]);
    rig.agents.get_mut("other").unwrap().deaf = true;
    rig.after(6000);
    has_failed(&mut rig, "me", 10..15);
    rig.put("a", 0, task(1));
    assert_eq!(rig.due(), "me starts 0");
}
