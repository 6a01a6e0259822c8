//! Task files, and the one task in a plain client's message.

use proofmill_pipeline::json::{MAX_BLOCK, block_of, read_task, read_tasks, stream_tasks};
use serde_json::value::RawValue;

use super::{Trickle, as_utf16, assert_printable};

/// A file is refused with a cause that can be shown, or gives the values that `serde_json` finds.
pub fn check(input: &[u8]) -> bool {
    let read = read_tasks(input, None);
    assert_eq!(read, stream_tasks(Trickle(input), None, u64::MAX));
    match read_task(input, None) {
        Ok(task) => assert_eq!(read, Ok(vec![task])),
        Err(error) => assert_printable(&error.cause),
    }
    if let Some(utf16) = as_utf16(input) {
        assert_eq!(read, read_tasks(&utf16, None));
        assert!(read.iter().all(|tasks| tasks.len() == count_values(input)));
    }
    let Ok(tasks) = read.inspect_err(|error| assert_printable(&error.cause)) else { return false };
    assert!(tasks.is_sorted_by_key(|task| task.line));
    for task in &tasks {
        assert!(serde_json::from_str::<&RawValue>(&task.payload).is_ok(), "{task:?}");
        assert!(!task.payload.contains(['\n', '\r']) && task.block <= MAX_BLOCK, "{task:?}");
        assert_eq!(block_of(&task.payload, None).ok(), Some(task.block));
    }
    if let Some(largest) = tasks.iter().map(|task| task.payload.len() as u64).max() {
        assert!(stream_tasks(input, None, largest - 1).is_err());
    }
    true
}

fn count_values(input: &[u8]) -> usize {
    let values = serde_json::Deserializer::from_slice(input).into_iter::<&RawValue>();
    let count = |value: &RawValue| {
        serde_json::from_str::<Vec<&RawValue>>(value.get()).map_or(1, |array| array.len())
    };
    values.map(|value| count(value.expect("what was accepted is JSON"))).sum()
}
