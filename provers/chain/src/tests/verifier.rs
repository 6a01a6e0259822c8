//! The verifier, which derives its own keys and sees only JSON.

use serde_json::{Value, json};

use super::fixture::*;
use crate::block::Block;
use crate::payload::Payload;
use crate::{Batch, Error, Verifier};

fn verifier(blocks: &[Block]) -> Verifier {
    Verifier::new(blocks.iter().map(to_json)).unwrap()
}

fn verify(verifier: &mut Verifier, payload: &Payload) -> Result<Batch, Error> {
    verifier.verify(&serde_json::to_string(payload).unwrap())
}

#[test]
fn a_batch_verifies_against_its_blocks_in_any_order() {
    let mut verifier = verifier(&[9, 7, 8, 7].map(block));
    assert_eq!(verifier.finish(), Err(Error::Unproved(7)));
    let batch = verify(&mut verifier, &CHAIN).unwrap();
    assert_eq!((batch.first_block, batch.last_block, batch.transactions), (7, 9, 132));
    assert_eq!(batch.commitment, CHAIN.statement.commitment.to_string());
    assert_eq!(batch.proof_bytes.div_ceil(3) * 4, CHAIN.proof.len());
    assert_eq!(verifier.finish(), Ok(()));
}

#[test]
fn batches_must_come_once_each_and_in_order() {
    let mut verifier = verifier(&[8, 9].map(block));
    assert_eq!(verify(&mut verifier, &BLOCK_9), Err(Error::Unproved(8)));
    assert_eq!(verify(&mut verifier, &BLOCK_8).unwrap().transactions, 0);
    assert!(matches!(verify(&mut verifier, &BLOCK_8), Err(Error::NotAdjacent { .. })));
    assert_eq!(verifier.finish(), Err(Error::Unproved(9)));
    assert_eq!(verify(&mut verifier, &BLOCK_9).unwrap().transactions, 3);
    assert_eq!(verifier.finish(), Ok(()));
}

#[test]
fn a_broken_link_between_batches_is_rejected() {
    let mut verifier = verifier(&[block(8), orphan()]);
    verify(&mut verifier, &BLOCK_8).unwrap();
    assert_eq!(
        verify(&mut verifier, &ORPHAN),
        Err(Error::BrokenLink { block: 9, named: hash(7), parent: 8, actual: hash(8) })
    );
}

#[test]
fn a_part_of_a_block_is_rejected() {
    let mut verifier = verifier(&[7, 8, 9].map(block));
    assert_eq!(verify(&mut verifier, &CHUNKS_7[0]), Err(Error::PartialBlock(7)));
    assert_eq!(verify(&mut verifier, &TAIL), Err(Error::PartialBlock(7)));
}

#[test]
fn a_proof_of_other_blocks_is_rejected() {
    let against = |change: fn(&mut Vec<Block>)| {
        let mut blocks = [7, 8, 9].map(block).to_vec();
        change(&mut blocks);
        verify(&mut verifier(&blocks), &CHAIN).unwrap_err()
    };
    let differs = |block, what| Error::DifferentBlock { block, what };
    assert_eq!(against(|blocks| blocks[0].parent_hash = hash(0)), differs(7, "parent hash"));
    assert_eq!(against(|blocks| blocks[2].hash = hash(0)), differs(9, "hash"));
    assert_eq!(against(|blocks| blocks[1].hash = hash(0)), differs(8, "commitment"));
    assert_eq!(against(|blocks| blocks[0].transactions.swap(5, 128)), differs(7, "commitment"));
    assert_eq!(against(|blocks| blocks[2].transactions.push(hash(0))), differs(9, "commitment"));
    assert_eq!(against(|blocks| blocks.truncate(2)), Error::UnknownBlock(9));
}

#[test]
fn an_altered_payload_is_rejected() {
    let mut flipped = CHAIN.proof.clone();
    flipped.replace_range(..1, if flipped.starts_with('A') { "B" } else { "A" });
    let other = json!(block(1).commitment());
    for (place, value, message) in [
        ("/proof", json!(flipped), "does not verify"),
        ("/proof", json!("AAAA"), "bytes are malformed"),
        ("/proof", json!("!"), "not base64"),
        ("/statement", Value::Null, "not a proof"),
        ("/statement/commitment", json!(hash(0)), "not a Poseidon hash"),
        ("/statement/commitment", other.clone(), "`statement` differs"),
        ("/statement/transactions", json!(133), "`statement` differs"),
        ("/statement/end/block", json!(u64::MAX), "`statement` differs"),
        ("/blocks/1/commitment", other, "`blocks` differs"),
        ("/blocks/0/depth", json!(1), "`blocks` differs"),
        ("/blocks", json!([{"commitment": CHAIN.statement.commitment, "depth": 0}]), "`blocks`"),
    ] {
        let mut payload = serde_json::to_value(&*CHAIN).unwrap();
        *payload.pointer_mut(place).unwrap() = value;
        let error = verifier(&[7, 8, 9].map(block)).verify(&payload.to_string()).unwrap_err();
        assert!(error.to_string().contains(message), "{place}: {error}");
    }
}

#[test]
fn two_versions_of_a_block_are_rejected() {
    let blocks = [block(9), orphan()];
    assert_eq!(Verifier::new(blocks.iter().map(to_json)).err(), Some(Error::ConflictingBlocks(9)));
}
