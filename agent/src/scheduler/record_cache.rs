//! The stored form of some waiting tasks, as the watch showed it, so that their claims need no read.

use std::collections::BTreeMap;

use bytes::Bytes;
use proofmill_pipeline::task::Id;

/// Behind a backlog that is longer than this, a read is no part of anyone's wait worth saving.
const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct RecordCache {
    values: BTreeMap<Id, Bytes>,
    bytes: usize,
}

impl RecordCache {
    pub(super) fn keep(&mut self, task: Id, value: &[u8]) {
        if self.bytes + value.len() <= MOST_BYTES {
            self.bytes += value.len();
            // A copy, since the original holds on to a whole network buffer.
            self.values.insert(task, Bytes::copy_from_slice(value));
        }
    }

    pub(super) fn take(&mut self, task: Id) -> Option<Bytes> {
        self.values.remove(&task).inspect(|value| self.bytes -= value.len())
    }
}
