//! Running many seeds on all cores.

use std::ops::Range;
use std::panic::{self, RefUnwindSafe};
use std::sync::Mutex;
use std::{env, thread};

const FAILURES_SHOWN: usize = 10;

pub(crate) fn chosen_seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(seeds) = env::var("SIM_SEEDS") else { return usual };
    let number =
        |text: &str| text.parse().expect("SIM_SEEDS is a seed, or a range such as 0..5000");
    match seeds.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&seeds)..number(&seeds) + 1,
    }
}

/// `simulate` is given a seed, and whether to show all that happens.
pub(crate) fn sweep(
    seeds: Range<u64>,
    simulate: impl Fn(u64, bool) -> Result<(), String> + Sync + RefUnwindSafe,
) {
    let verbose = seeds.clone().count() == 1;
    let (seeds, failures) = (Mutex::new(seeds), Mutex::new(Vec::new()));
    let next =
        || seeds.lock().unwrap().next().filter(|_| failures.lock().unwrap().len() < FAILURES_SHOWN);
    let work = || {
        while let Some(seed) = next() {
            let ended = panic::catch_unwind(|| simulate(seed, verbose));
            if let Err(broken) = ended.unwrap_or_else(|_| Err("it panicked".to_owned())) {
                println!("SIM_SEEDS={seed}: {broken}");
                failures.lock().unwrap().push(seed);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(work);
        }
    });
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "these seeds fail: {failures:?}");
}
