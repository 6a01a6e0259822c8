//! The fuzz targets' checks, on their seeds and on the same mutations of those in every run.

use std::path::Path;

use crate::checks::{node_reply, pipeline_file, record, task_file, worker};
use crate::mutate::mutated;

fn seeds(target: &str) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(target);
    let mut files: Vec<_> = folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    files.iter().map(|file| std::fs::read(file).unwrap()).collect()
}

fn holds_for_mutations(target: &str, cases: u64, check: fn(&[u8]) -> bool) {
    let seeds = seeds(target);
    let mutations = (0..cases).map(|case| mutated(&mut fastrand::Rng::with_seed(case), &seeds));
    let is_accepted = |input: &Vec<u8>| {
        let checked = std::panic::catch_unwind(|| check(input));
        checked.unwrap_or_else(|_| panic!("it fails for \"{}\"", input.escape_ascii()))
    };
    let accepted = seeds.iter().cloned().chain(mutations).filter(is_accepted).count() as u64;
    // Otherwise half of each check would never run.
    assert!((cases / 50..cases / 2).contains(&accepted), "{accepted} of {cases} are accepted");
}

#[test]
fn a_pipeline_file_can_run_or_has_faults_to_show() {
    holds_for_mutations("pipeline_file", 2000, pipeline_file::check);
}

#[test]
fn a_task_file_reads_the_same_in_any_pieces_and_encoding() {
    holds_for_mutations("task_file", 10_000, task_file::check);
}

#[test]
fn a_record_is_refused_or_stored_again_unchanged() {
    holds_for_mutations("record", 5000, record::check);
}

#[test]
fn every_type_of_record_has_a_seed() {
    let seeds = seeds("record");
    for (index, check) in record::TYPES.iter().enumerate() {
        assert!(seeds.iter().any(|seed| check(seed)), "no seed is of type {index}");
    }
}

#[test]
fn a_provers_lines_and_output_are_taken_as_serde_json_reads_them() {
    holds_for_mutations("worker", 20_000, worker::check);
}

#[test]
fn a_block_is_taken_only_from_a_reply_that_holds_it() {
    holds_for_mutations("node_reply", 10_000, node_reply::check);
}
