//! Dead tasks and messages that were rejected, in one shape.

use proofmill_artifacts::Content;
use proofmill_ledger::{Ledger, Rejected};
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{FailedAttempt, Id, State, Task};
use proofmill_store::{Entry, Filter, Key, Kind, Result as StoreResult, Revision, scan};
use serde::Serialize;

use crate::failure::{Failure, Result};

/// A dead task, or a message that was rejected.
#[derive(Serialize)]
pub(super) struct DeadLetter {
    pub id: Id,
    pub block: Option<u64>,
    /// `None` for a message that reached no stage or collector.
    pub stage: Option<String>,
    pub queue: String,
    pub reason: String,
    pub attempts: Vec<FailedAttempt>,
    #[serde(skip)]
    pub key: Key,
    #[serde(skip)]
    pub revision: Revision,
    #[serde(skip)]
    pub routine: bool,
    #[serde(skip)]
    pub input: Option<Content>,
}

impl DeadLetter {
    /// All of them, oldest block first.
    pub(super) async fn all(ledger: &Ledger) -> StoreResult<Vec<Self>> {
        let filters = [Kind::Task, Kind::Input, Kind::Rejected].map(Filter::all);
        let mut all = scan(ledger.records.watch(filters.to_vec()), Self::of).await?;
        all.sort_by_key(|letter| letter.block);
        Ok(all)
    }

    fn of(entry: &Entry) -> StoreResult<Option<Self>> {
        let (key, revision) = (entry.key.clone(), entry.revision);
        let letter = |block, queue, reason, input| Self {
            id: key.id,
            block,
            stage: None,
            queue,
            reason,
            attempts: Vec::new(),
            key,
            revision,
            routine: false,
            input,
        };
        if entry.key.kind == Kind::Rejected {
            let Rejected { queue, block, reason, routine, body } = entry.decode()?;
            let input = body.map(Content::Stored);
            return Ok(Some(Self { routine, ..letter(block, queue, reason, input) }));
        }
        let Task { state: State::Dead(reason), message, history, .. } = entry.decode()? else {
            return Ok(None);
        };
        let (block, stage) = (Some(message.lineage.blocks.first), Some(entry.key.reader.clone()));
        let input = message.payload.as_ref().map(Content::from);
        Ok(Some(Self { stage, attempts: history, ..letter(block, message.queue, reason, input) }))
    }
}

/// The one whose id begins with `start`.
pub(super) fn find<'a>(dead: &'a [DeadLetter], start: &str) -> Result<&'a DeadLetter> {
    let mut found = dead.iter().filter(|letter| letter.id.to_string().starts_with(start));
    let quoted = printable(start);
    match (found.next(), found.next()) {
        (Some(one), None) if !start.is_empty() => Ok(one),
        (None, _) => Err(Failure::usage(format!("no dead task has the id `{quoted}`"))),
        _ => Err(Failure::usage(format!("`{quoted}` is too short to name one dead task"))),
    }
}
