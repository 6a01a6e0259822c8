//! The provers, as a worker calls them.

use std::path::Path;

use proofmill_pipeline::file::{Classes, Pipeline, Program};
use proofmill_provers::{Prover, ProverError, Registry};
use serde_json::value::RawValue;

use super::fixture::*;
use crate::payload::Payload;
use crate::provers::Splitter;
use crate::{PIPELINE, register};

#[track_caller]
fn assert_permanent<T: std::fmt::Debug>(result: Result<T, ProverError>, message: &str) {
    let error = result.unwrap_err();
    assert!(error.is_permanent() && error.to_string().contains(message), "{error:?}");
}

#[test]
fn the_pipeline_is_valid_and_names_the_registered_provers() {
    let pipeline =
        Pipeline::parse(PIPELINE.as_bytes(), Path::new("/"), &Classes::default()).unwrap();
    assert_eq!(
        (pipeline.entry_queues(), pipeline.result_queues()),
        (vec!["blocks"], vec!["final"])
    );

    let mut registry = Registry::new();
    register(&mut registry);
    let registered: Vec<_> = registry.names().into_iter().map(Program::Composer).collect();
    for stage in &pipeline.stages {
        assert!(registered.contains(&stage.program), "{:?}", stage.program);
    }
}

#[test]
fn the_splitter_takes_blocks_only() {
    let split = |json| run(&mut Splitter, &RawValue::from_string(json).unwrap());
    assert_eq!(split(to_json(&block(7))), Ok(block(7).chunks()));
    assert_permanent(split(r#"{"number": 7}"#.to_owned()), "`hash` is missing");
}

#[test]
fn an_oversized_chunk_fails_permanently() {
    let mut chunk = block(7).chunks().remove(0);
    chunk.transactions.push(hash(0));
    assert_permanent(run(&mut *chunk_prover(), &chunk), "has 129 transactions");
}

#[test]
fn a_merge_commits_to_whole_blocks_however_they_were_cut() {
    let [a, b, c] = [7, 8, 9].map(|number| block(number).commitment());
    assert_eq!(CHAIN.statement.commitment, a.join(b).join(c));
}

#[test]
fn a_single_proof_passes_through() {
    assert_eq!(aggregate(&[&TAIL]).as_ref(), Ok(&*TAIL));
}

#[test]
fn a_broken_parent_link_fails_permanently_and_names_both_blocks() {
    let message =
        format!("block 9 names {} as its parent, but block 8 has the hash {}", hash(7), hash(8));
    assert_permanent(aggregate(&[&BLOCK_8, &ORPHAN]), &message);
}

#[test]
fn proofs_that_do_not_meet_fail_permanently() {
    assert_permanent(aggregate(&[]), "no proofs");
    assert_permanent(
        aggregate(&[&CHUNKS_7[0], &BLOCK_8]),
        "expected a proof from transaction 128 of block 7, but got one from the start of block 8",
    );
    assert_permanent(aggregate(&[&BLOCK_9, &BLOCK_8]), "from the start of block 10, but");
}

#[test]
fn a_bad_proof_is_not_aggregated_or_passed_through() {
    let bad = Payload { proof: ORPHAN.proof.clone(), ..BLOCK_9.clone() };
    assert_permanent(aggregate(&[&bad]), "proof 1 of 1: the payload's `statement` differs");
    assert_permanent(aggregate(&[&BLOCK_8, &bad]), "proof 2 of 2");
}

#[test]
fn a_wrong_output_does_not_go_on() {
    let (good, other) = (BLOCK_9.clone(), ORPHAN.clone());
    let forged = Payload { proof: other.proof.clone(), ..good.clone() };
    for output in [&other, &forged] {
        assert!(chunk_prover().verify(&block(9).chunks()[0], output, &task()).is_err());
        assert!(aggregator().verify(&vec![good.clone()], output, &task()).is_err());
    }
}
