//! The stored form of some waiting tasks, as the watch showed it, so that their claims need no read.

use std::collections::BTreeMap;

use proofmill_pipeline::task::Id;
use serde_json::value::RawValue;

/// Behind a backlog that is longer than this, a read is no part of anyone's wait worth saving.
/// All of it fits one message.
const MOST_BYTES: usize = 768 << 10;

#[derive(Default)]
pub(crate) struct RecordCache {
    values: BTreeMap<Id, Box<RawValue>>,
    bytes: usize,
}

impl RecordCache {
    pub(crate) fn keep(&mut self, task: Id, value: &[u8]) {
        if self.bytes + value.len() <= MOST_BYTES
            && let Ok(value) = serde_json::from_slice::<Box<RawValue>>(value)
        {
            self.bytes += value.get().len();
            self.values.insert(task, value);
        }
    }

    pub(crate) fn get(&self, task: Id) -> Option<Box<RawValue>> {
        self.values.get(&task).cloned()
    }

    pub(crate) fn remove(&mut self, task: Id) {
        self.bytes -= self.values.remove(&task).map_or(0, |value| value.get().len());
    }
}
