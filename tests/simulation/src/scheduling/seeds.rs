//! The tests: many seeds pass, a seed replays alike, and each check notices a sabotage.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Mutex;
use std::thread;

use super::run::simulate;
use super::site::Sight::*;
use crate::sabotage::Sabotage;
use crate::sweep::{chosen_seeds, sweep};

const USUAL_SEEDS: Range<u64> = 0..60;

#[test]
fn a_large_fleet_is_scheduled_well_for_every_seed() {
    let (seeds, seen) = (chosen_seeds(USUAL_SEEDS), Mutex::new(BTreeSet::new()));
    sweep(seeds.clone(), |seed, verbose| {
        simulate(seed, None, verbose).map(|(_, sights)| seen.lock().unwrap().extend(sights))
    });
    if seeds == USUAL_SEEDS {
        let all = BTreeSet::from([
            TwoSchedulers,
            TwoSchedulersUnderALimit,
            SharedCard,
            WarmStart,
            Reservation,
            LostHost,
            FullDisk,
            Death,
            Quarantine,
            Release,
        ]);
        assert_eq!(seen.into_inner().unwrap(), all);
    }
}

#[test]
fn a_seed_replays_alike() {
    let histories = || (0..3).map(|seed| simulate(seed, None, false)).collect::<Vec<_>>();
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
fn a_watch_that_hides_tasks_is_caught() {
    is_caught(Sabotage::HidesTasks, "guarantee 2");
}

#[test]
fn a_bus_that_loses_orders_in_fair_weather_is_caught() {
    is_caught(Sabotage::LosesOrders, "a slot idles");
}

#[test]
fn a_host_that_overstates_its_cards_is_caught() {
    is_caught(Sabotage::OverstatesCards, "beyond the budget");
}

#[test]
fn a_store_that_forgets_permits_is_caught() {
    is_caught(Sabotage::ForgetsPermits, "beyond its max_in_flight");
}

#[test]
fn a_prover_that_forbids_retries_is_caught() {
    is_caught(Sabotage::ForbidsRetries, "had yet to try it");
}

#[test]
fn a_store_that_refuses_deaths_is_caught() {
    is_caught(Sabotage::RefusesDeaths, "never ends");
}

#[test]
fn a_store_that_forgets_quarantines_is_caught() {
    is_caught(Sabotage::ForgetsQuarantines, "is not quarantined");
}

#[test]
fn a_store_that_keeps_quarantines_is_caught() {
    is_caught(Sabotage::KeepsQuarantines, "stays in quarantine");
}
