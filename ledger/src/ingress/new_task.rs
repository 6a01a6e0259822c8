//! A task on its way in.

use bytes::Bytes;
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::{Blocks, Fork, Id, Lineage, Message, Share};

use super::headers::SubmitHeaders;

/// A task that has no record yet.
pub struct NewTask {
    /// All but its payload.
    pub(super) message: Message,
    pub(super) payload: Bytes,
    /// The class that it needs, in place of its stage's.
    pub(super) class: Option<String>,
    /// The records that the backlog was told to expect for it.
    pub(super) expected: Vec<Id>,
}

impl NewTask {
    /// A task whose id its writer has derived.
    pub fn with_id(id: Id, queue: &str, task: InputTask, fork: Fork) -> Self {
        let (blocks, share) = (Blocks::one(task.block), Share::WHOLE);
        let lineage =
            Lineage { blocks, fork, origin: id, share, round: None, partial: false, trace: None };
        let (queue, from, attachments) = (queue.to_owned(), String::new(), Vec::new());
        let message = Message { id, queue, from, lineage, payload: None, attachments };
        Self { message, payload: task.payload.into(), class: None, expected: Vec::new() }
    }

    /// A task that is known by its payload, so that a second of its kind is a duplicate.
    pub(super) fn new(queue: &str, task: InputTask, fork: Fork, headers: SubmitHeaders) -> Self {
        let id = match headers.again {
            Some((round, position)) => round.nth(position),
            None => Id::named("submitted").with(queue).nth(fork.into()).with(&task.payload),
        };
        let mut task = Self { class: headers.class, ..Self::with_id(id, queue, task, fork) };
        let lineage = &mut task.message.lineage;
        (lineage.round, lineage.trace) = (headers.again.map(|(round, _)| round), headers.trace);
        task
    }

    pub(super) fn block(&self) -> u64 {
        self.message.lineage.blocks.first
    }
}
