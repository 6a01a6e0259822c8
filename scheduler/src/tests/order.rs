//! Which task goes first.

use proofmill_pipeline::task::{State, Task};
use proofmill_store::Event;

use super::REVIEWS;
use super::rig::{Rig, id, running, task};
use crate::SlotState;

#[test]
fn tasks_go_by_block_then_attempts_then_age_across_stages_once_the_replay_has_ended() {
    let mut rig = Rig::replaying("");
    rig.join("h", 4, &[]);
    rig.put("a", 0, task(9));
    rig.put("b", 1, task(5));
    rig.put("a", 2, task(5));
    rig.put("a", 3, Task { failed: 1, ..task(5) });
    rig.put("b", 4, task(4));
    assert_eq!(rig.due(), "");
    rig.observe(Event::CaughtUp);
    assert_eq!(rig.due(), "h starts 4, h starts 3, h starts 1, h starts 2");
}

#[test]
fn a_slot_is_filled_again_only_with_the_successors_in_sight() {
    let mut rig = Rig::new("", &["h"]);
    rig.put("a", 0, task(1));
    rig.put("a", 1, task(2));
    assert_eq!(rig.all_due(), ["h starts 0"]);
    rig.end("h", 0, SlotState::Nothing, true);
    assert_eq!(rig.due(), "");
    rig.put("b", 2, task(1));
    rig.remove(0);
    assert_eq!(rig.due(), "h starts 2");
}

#[test]
fn a_dead_hosts_task_goes_ahead_of_newer_work() {
    let mut rig = Rig::new("", &["h", "dead"]);
    rig.put("a", 0, running(1, "dead"));
    rig.put("a", 1, task(2));
    rig.leave("dead");
    assert_eq!(rig.due(), "free 0");
    rig.put("a", 0, Task { failed: 1, ..task(1) });
    rig.scheduler.on_recovered(id(0), Some(3), rig.now);
    assert_eq!(rig.due(), "h starts 0");
}

#[test]
fn the_next_task_is_staged_and_an_older_block_takes_its_place() {
    let mut rig = Rig::new("", &["h"]);
    rig.put("b", 0, task(5));
    rig.put("b", 1, task(6));
    assert_eq!(rig.all_due(), ["h starts 0", "h next [1]"]);
    rig.put("b", 2, task(4));
    assert_eq!(rig.all_due(), ["h next [2]"]);
    rig.put("a", 3, task(3));
    assert_eq!(rig.all_due(), ["h next []"]);
}

#[test]
fn a_staged_task_goes_to_whichever_host_ends_first() {
    let mut rig = Rig::new("", &["slow"]);
    (0..4).for_each(|number| rig.put("b", number, task(number)));
    assert_eq!(rig.all_due(), ["slow starts 0", "slow next [1]"]);
    rig.after(100);
    rig.join("fast", 1, &[]);
    assert_eq!(rig.all_due(), ["fast starts 1", "slow next [2]"]);
    rig.finish("fast", 1);
    assert_eq!(rig.all_due(), ["fast starts 2", "slow next [3]"]);
}

#[test]
fn max_in_flight_counts_what_is_assigned_and_what_others_have_claimed() {
    let mut rig = Rig::new("max_in_flight = 2", &["racer"]);
    rig.put("a", 0, running(1, "racer"));
    rig.agents.get_mut("racer").unwrap().deaf = true;
    rig.after(3000);
    rig.join("h", 4, &[]);
    (1..4).for_each(|number| rig.put("a", number, task(number)));
    assert_eq!(rig.all_due(), ["h starts 1"]);
    rig.remove(0);
    assert_eq!(rig.all_due(), ["h starts 2"]);
}

#[test]
fn only_the_tasks_that_were_cancelled_are_reviewed_again_and_once_for_a_whole_replay() {
    let mut rig = Rig::replaying("");
    rig.join("h", 8, &[]);
    (0..8).for_each(|block| rig.put("a", block, task(block)));
    assert_eq!(REVIEWS.take(), 8);
    (1..=365).for_each(|fork| rig.cancel(fork, 6));
    rig.observe(Event::CaughtUp);
    assert_eq!(REVIEWS.take(), 2);

    rig.cancel(366, 3);
    assert_eq!(REVIEWS.take(), 5);
    assert_eq!(rig.due(), "h starts 0, h starts 1, h starts 2");
}

#[test]
fn a_recovery_that_hangs_holds_up_other_work_for_a_second_at_most() {
    let mut rig = Rig::new("", &["h"]);
    rig.put("a", 0, running(1, "dead"));
    rig.put("a", 1, task(2));
    assert_eq!([rig.due(), rig.after(999), rig.after(1)], ["free 0", "", "h starts 1"]);
}

#[test]
fn a_task_with_an_endless_backoff_holds_up_no_other() {
    let mut rig = Rig::new("", &["h"]);
    rig.put("a", 0, Task { state: State::Ready { backoff: std::time::Duration::MAX }, ..task(1) });
    rig.put("a", 1, task(2));
    assert_eq!(rig.due(), "h starts 1");
}
