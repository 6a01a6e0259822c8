//! Which host and which card a task gets.

use proofmill_pipeline::task::Failure;

use super::rig::{Rig, failed_on, running, task};
use crate::SlotState;

#[test]
fn each_task_gets_the_smallest_card_that_fits_anywhere() {
    let mut rig = Rig::new("hardware = 'gpu'\nvram = '20GiB'", &[]);
    rig.join("large", 0, &[30, 16]);
    rig.join("small", 0, &[24]);
    (0..3).for_each(|number| rig.put("a", number, task(number)));
    assert_eq!(rig.due(), "small/0 starts 0, large/0 starts 1");
}

#[test]
fn a_task_goes_where_its_prover_is_warm() {
    let mut rig = Rig::new("hardware = 'gpu'\nresident = true", &[]);
    rig.join("warm", 0, &[80]);
    rig.put("a", 0, task(1));
    assert_eq!(rig.due(), "warm/0 starts 0");
    rig.end("warm", 0, SlotState::Warm, false);
    rig.join("cold", 0, &[24]);
    rig.put("a", 1, task(2));
    assert_eq!(rig.due(), "warm/0 starts 1");
}

#[test]
fn a_task_that_needs_two_cards_reserves_them_on_one_host_alone() {
    let mut rig = Rig::new("hardware = 'gpu'", &[]);
    rig.join("x", 0, &[24, 24]);
    rig.join("y", 0, &[40, 40]);
    (0..4).for_each(|number| rig.put("a", number, task(number)));
    assert_eq!(rig.due(), "x/0 starts 0, x/1 starts 1, y/0 starts 2, y/1 starts 3");
    rig.put("a/pair", 4, task(4));
    (5..9).for_each(|number| rig.put("a", number, task(number)));

    rig.finish("y", 2);
    assert_eq!(rig.due(), "");
    rig.finish("x", 0);
    assert_eq!(rig.due(), "x/0 starts 5");
    rig.finish("y", 3);
    assert_eq!(rig.due(), "y/0/1 starts 4");
}

#[test]
fn copies_start_together_on_different_hosts_ahead_of_newer_work() {
    let mut rig = Rig::new("copies = 2", &[]);
    rig.join("x", 2, &[]);
    rig.join("y", 1, &[]);
    rig.put("a", 0, task(1));
    rig.put("a", 1, task(2));
    let mut starts = rig.all_due();
    starts.sort();
    assert_eq!(starts, ["x starts 0", "x starts 1", "y starts 0"]);
}

#[test]
fn a_hedge_starts_only_when_the_first_run_is_late_and_stops_when_that_wins() {
    let mut rig = Rig::new("hedge_after = '2s'", &["first"]);
    rig.put("a", 0, task(1));
    assert_eq!(rig.due(), "first starts 0");
    rig.join("hedge", 1, &[]);
    assert_eq!(rig.due(), "");
    rig.put("a", 0, running(1, "first"));
    assert_eq!(rig.after(1999), "");
    assert_eq!(rig.after(1), "hedge starts 0");
    rig.finish("first", 0);
    assert_eq!(rig.due(), "hedge checks 0");
}

#[test]
fn a_large_retry_reserves_on_the_host_that_it_is_kept_for() {
    let mut rig = Rig::new("hardware = 'gpu'", &[]);
    rig.join("good", 0, &[24, 24]);
    rig.put("a", 0, task(0));
    assert_eq!(rig.due(), "good/0 starts 0");
    rig.join("bad", 0, &[80, 80]);
    rig.put("a/pair", 1, failed_on(&["bad/0/1"], &Failure::Exit(1)));
    rig.put("a", 2, task(2));
    assert_eq!(rig.due(), "bad/0 starts 2");
}
