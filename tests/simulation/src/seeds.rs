//! The tests: many seeds hold, a seed replays alike, and a broken store does not pass.

use std::ops::Range;
use std::thread;

use crate::sabotage::Sabotage;
use crate::sweep::{chosen_seeds, sweep};
use crate::world::simulate;

const USUAL_SEEDS: Range<u64> = 0..1000;

#[test]
fn the_guarantees_hold_for_every_seed() {
    sweep(chosen_seeds(USUAL_SEEDS), |seed, verbose| simulate(seed, None, verbose).map(drop));
}

#[test]
fn a_seed_replays_alike() {
    let histories = || (0..12).map(|seed| simulate(seed, None, false)).collect::<Vec<_>>();
    let first = histories();
    assert_eq!(first, thread::spawn(histories).join().unwrap());
    assert!(first.windows(2).all(|pair| pair[0] != pair[1]));
}

#[track_caller]
fn is_caught(sabotage: Sabotage, complaint: &str) {
    let notices = |seed| {
        simulate(seed, Some(sabotage), false).is_err_and(|broken| broken.contains(complaint))
    };
    let seed = USUAL_SEEDS.into_iter().find(|&seed| notices(seed)).expect("no seed notices it");
    println!("seed {seed} notices {sabotage:?}");
}

#[test]
fn a_store_that_ignores_revisions_is_caught() {
    is_caught(Sabotage::IgnoresRevisions, "guarantee 3");
}

#[test]
fn a_store_that_forgets_markers_is_caught() {
    is_caught(Sabotage::ForgetsMarkers, "guarantee");
}

#[test]
fn a_store_that_forgets_appends_is_caught() {
    is_caught(Sabotage::ForgetsAppends, "released twice");
}

#[test]
fn a_store_that_drops_creates_is_caught() {
    is_caught(Sabotage::DropsCreates, "guarantee");
}

#[test]
fn a_store_that_deletes_other_chunks_is_caught() {
    is_caught(Sabotage::DeletesOtherChunks, "chunk 0 is missing");
}

#[test]
fn a_store_that_keeps_chunks_is_caught() {
    is_caught(Sabotage::KeepsChunks, "nothing needs it");
}
