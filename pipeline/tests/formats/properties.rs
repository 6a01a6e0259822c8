//! What holds for any input.

use std::io::{self, Read};
use std::time::Duration;

use proofmill_pipeline::file::{format_duration, parse_duration, parse_size};
use proofmill_pipeline::json::{field, read_tasks};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::json::{compacted, elements};
use crate::parse;
use crate::valid::from_manual;

/// Hands out a few bytes at a time, so that every token meets the end of a buffer.
struct Trickle<'a>(&'a [u8], u64);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1).read(buffer)
    }
}

fn values() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "[ -~]{0,40}".prop_map(Value::from),
        vec(any::<char>(), 0..12).prop_map(|chars| String::from_iter(chars).into()),
    ];
    scalar.prop_recursive(4, 32, 5, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..5).prop_map(Value::from),
            btree_map("[ab\"é]{0,2}", inner, 0..5).prop_map(Value::from_iter),
        ]
    })
}

/// Places at which to drop up to two bytes, and what to put in their stead.
fn edits() -> impl Strategy<Value = Vec<(Index, usize, Option<u8>)>> {
    let byte = prop_oneof![select(&b"{}[]\"',:=\\.-+eEu01 \n\r#"[..]), any::<u8>()];
    vec((any::<Index>(), 0..3usize, proptest::option::of(byte)), 1..4)
}

fn damage(text: &str, edits: Vec<(Index, usize, Option<u8>)>) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for (at, dropped, byte) in edits {
        let at = at.index(bytes.len() + 1);
        bytes.splice(at..bytes.len().min(at + dropped), byte);
    }
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn compact_agrees_with_serde_json(value in values(), step in 1..700u64) {
        let pretty = format!("{value:#}");
        prop_assert_eq!(compacted(Trickle(pretty.as_bytes(), step)), Ok(value.to_string()));
    }

    #[test]
    fn both_refuse_the_same_damage(value in values(), edits in edits(), step in 1..20u64) {
        let bytes = damage(&value.to_string(), edits);
        let ours = compacted(&bytes[..]);
        prop_assert_eq!(ours.is_ok(), serde_json::from_slice::<&RawValue>(&bytes).is_ok());
        prop_assert_eq!(ours, compacted(Trickle(&bytes, step)));
    }

    #[test]
    fn split_gives_each_element(items in vec(values(), 0..5)) {
        let expected: String = items.iter().map(|item| format!("{item}\n")).collect();
        prop_assert_eq!(elements(&format!("{:#}", Value::from(items))), Ok(expected));
    }

    #[test]
    fn field_agrees_with_serde_json(value in values(), path in vec("[ab\"é]{0,1}", 1..3)) {
        let expected = path.iter().try_fold(&value, |value, key| value.get(key));
        let found = field(format!("{value:#}").as_bytes(), &path.join("."))?;
        prop_assert_eq!(found, expected.map(Value::to_string));
    }

    #[test]
    fn damaged_input_gives_sound_tasks_or_a_printable_error(value in values(), edits in edits()) {
        match read_tasks(&damage(&format!("[1]\n{{\"block\":2,\"a\":{value}}}"), edits), None) {
            Ok(tasks) => for task in tasks {
                prop_assert!(serde_json::from_str::<&RawValue>(&task.payload).is_ok());
            },
            Err(error) => prop_assert!(!error.cause.contains(char::is_control)),
        }
    }

    #[test]
    fn a_damaged_file_is_drawn_or_gets_printable_faults(edits in edits()) {
        match parse(damage(from_manual("toml"), edits)) {
            Ok((pipeline, _)) => prop_assert!(pipeline.graph().contains("(result)")),
            Err(faults) => for fault in faults.iter() {
                prop_assert!(!fault.problem.to_string().contains(char::is_control));
            },
        }
    }

    #[test]
    fn durations_survive_formatting(millis in 0..3_000_000_000_000u64) {
        let duration = Duration::from_millis(millis);
        prop_assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
    }

    #[test]
    fn no_text_is_both_a_size_and_a_duration(text in "[0-9.]{0,45} ?(d|ms|m|TiB|MB|é)?[0-9s]{0,2}") {
        prop_assert!(parse_duration(&text).is_err() || parse_size(&text).is_err());
    }
}
