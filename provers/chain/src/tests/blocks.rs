//! Reading and splitting blocks. Nothing here proves.

use serde_json::{Value, json};

use super::fixture::{block, hash, to_json};
use crate::block::{Block, CHUNK_SIZE};
use crate::{check_block, sample_chain};

fn block_9_with(field: &str, value: Value) -> String {
    let mut block: Value = serde_json::from_str(&to_json(&block(9))).unwrap();
    block[field] = value;
    block.to_string()
}

#[test]
fn every_spelling_gives_the_same_block() {
    let objects = block(9).transactions.iter().map(|hash| json!({"hash": hash})).collect();
    for json in [
        to_json(&block(9)),
        block_9_with("number", json!("9")),
        block_9_with("number", json!("0x9")),
        block_9_with("hash", json!(hash(9).to_string().replace('f', "F"))),
        block_9_with("transactions", objects),
        format!(r#"{{"jsonrpc": "2.0", "id": 1, "result": {}}}"#, to_json(&block(9))),
    ] {
        assert_eq!(Block::parse(&json), Ok(block(9)), "{json}");
    }
}

#[test]
fn a_malformed_block_is_rejected_with_its_cause() {
    for (json, cause) in [
        ("9".to_owned(), "`hash` is missing"),
        (block_9_with("number", json!(-1)), "negative"),
        (block_9_with("number", json!(u64::MAX)), "2^63"),
        (block_9_with("hash", json!("0x12")), "`hash`: expected 0x and 64 hexadecimal digits"),
        (block_9_with("parentHash", Value::Null), "`parentHash` is missing"),
        (block_9_with("transactions", json!(3)), "`transactions` is missing, or not an array"),
        (block_9_with("transactions", json!([hash(1), 2])), "`transactions[1]` is not a string"),
        (block_9_with("transactions", json!([{}])), "`transactions[0].hash` is missing"),
    ] {
        let error = check_block(&json).unwrap_err().to_string();
        assert!(error.contains(cause), "{json}: {error}");
    }
}

#[test]
fn chunks_meet_and_the_last_seals_the_block() {
    for (count, chunks) in [(0, 1), (1, 1), (CHUNK_SIZE, 1), (CHUNK_SIZE + 1, 2)] {
        let block = Block { transactions: (0..count as u64).map(hash).collect(), ..block(9) };
        let statements: Vec<_> = block.chunks().iter().map(|chunk| chunk.statement()).collect();
        assert_eq!(statements.len(), chunks);
        assert!(statements.array_windows().all(|[left, right]| left.end == right.start));
        assert_eq!(statements[chunks - 1].commitment, block.commitment());
    }
}

#[test]
fn the_commitment_binds_every_part_of_a_block() {
    let changes: [fn(&mut Block); 6] = [
        |block| block.number += 1,
        |block| block.hash.0[0] ^= 1,
        |block| block.parent_hash.0[31] ^= 1,
        |block| block.transactions[1].0[17] ^= 1,
        |block| block.transactions.swap(0, 1),
        |block| block.transactions.push(Default::default()),
    ];
    for change in changes {
        let mut changed = block(9);
        change(&mut changed);
        assert_ne!(changed.commitment(), block(9).commitment(), "{changed:?}");
    }
}

#[test]
fn the_sample_is_a_chain_of_whole_batches() {
    let blocks: Vec<_> = sample_chain().lines().map(|line| Block::parse(line).unwrap()).collect();
    assert_eq!(blocks[0].number % 2, 0);
    assert_eq!(blocks.iter().map(|block| block.chunks().len()).collect::<Vec<_>>(), [2, 1, 1, 1]);
    assert!(blocks[2].transactions.is_empty());
    for [parent, child] in blocks.array_windows() {
        assert_eq!((child.number, child.parent_hash), (parent.number + 1, parent.hash));
    }
}
