//! The writes that a task goes through, as a watch shows them.
//!
//! A waiting task is derived from its block, so that the memory for it is the scheduler's alone.

use std::collections::BTreeMap;

use proofmill_pipeline::task::{
    Blocks, Commit, CommitBody, Holder, Id, Lineage, Message, Payload, Share, State, StoredCommit,
    Task,
};
use proofmill_scheduler::protocol::Assignment;
use proofmill_store::{Entry, Event, Key, Kind, Revision, encode};
use serde_json::value::RawValue;

use super::STAGE;

#[derive(Default)]
pub(super) struct Ledger {
    revision: Revision,
    /// The tasks of the blocks from `started` to `submitted` wait.
    started: u64,
    submitted: u64,
    running: BTreeMap<Id, Task>,
}

impl Ledger {
    pub(super) fn started(&self) -> u64 {
        self.started
    }

    pub(super) fn submit(&mut self) -> Event {
        self.submitted += 1;
        self.put(&Task::new(message(self.submitted - 1, "tasks")))
    }

    /// Claims these, which must be the first in line, and submits as many new ones.
    pub(super) fn claim(&mut self, starts: Vec<(&Assignment, &Holder)>) -> Vec<Event> {
        let first = (self.started..).take(starts.len()).map(|block| message(block, "tasks"));
        let mut first: BTreeMap<_, _> = first.map(|it| (it.id, Task::new(it))).collect();
        let mut events = Vec::new();
        for (Assignment { key, revision, .. }, holder) in starts {
            let mut task = first.remove(&key.id).expect("a task was assigned out of turn");
            (task.state, task.since) = (State::Running(vec![holder.clone()]), Some(*revision));
            events.extend([self.put(&task), self.submit()]);
            self.running.insert(key.id, task);
            self.started += 1;
        }
        events
    }

    pub(super) fn finish(&mut self, id: Id) -> [Event; 2] {
        let mut task = self.running.remove(&id).unwrap();
        let output = message(task.message.lineage.blocks.first, "proofs");
        let body = CommitBody::Inline(Commit::new(id, vec![output]));
        let (by, handoff) = (task.holders()[0].clone(), StoredCommit { id, body, log_floor: 0 });
        task.state = State::Finished { by, handoff };
        let finished = self.put(&task);
        self.revision += 1;
        [finished, Event::Removed(Key::of(Kind::Task, STAGE, id), self.revision)]
    }

    fn put(&mut self, task: &Task) -> Event {
        self.revision += 1;
        let key = Key::of(Kind::Task, STAGE, task.message.id);
        Event::Put(Entry { key, revision: self.revision, value: encode(task) })
    }
}

/// Its payload has about 100 bytes.
fn message(block: u64, queue: &str) -> Message {
    let id = Id::named(queue).nth(block);
    let payload = RawValue::from_string(format!(r#"{{"block":{block},"hash":"0x{block:064x}"}}"#));
    let lineage = Lineage {
        blocks: Blocks::one(block),
        fork: 0,
        origin: id,
        share: Share::WHOLE,
        round: None,
        partial: false,
        trace: None,
    };
    let (queue, payload) = (queue.to_owned(), Some(Payload::Inline(payload.unwrap())));
    Message { id, queue, from: String::new(), lineage, payload, attachments: Vec::new() }
}
