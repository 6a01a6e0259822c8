//! Dead tasks and messages that were set aside, in one shape.

use proofmill_ledger::store::{Entry, Revision};
use proofmill_ledger::{Content, Filter, Key, Kind, Ledger, Rejected, Result as LedgerResult};
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{FailedAttempt, Id, State, Task};
use serde::Serialize;

use crate::failure::{Failure, Result};

/// A dead task, or a message that was set aside.
#[derive(Serialize)]
pub(super) struct Casualty {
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

impl Casualty {
    /// All of them, oldest block first.
    pub(super) async fn all(ledger: &Ledger) -> LedgerResult<Vec<Self>> {
        let filters = [Kind::Task, Kind::Input, Kind::Rejected].map(Filter::all);
        let mut all = proofmill_ledger::scan(ledger.watch(filters.to_vec()), Self::of).await?;
        all.sort_by_key(|casualty| casualty.block);
        Ok(all)
    }

    fn of(entry: Entry) -> LedgerResult<Option<Self>> {
        let (id, key, revision) = (entry.key.id, entry.key.clone(), entry.revision);
        if key.kind == Kind::Rejected {
            let Rejected { queue, block, reason, routine, body } = entry.decode()?;
            let input = body.map(Content::Stored);
            return Ok(Some(Self {
                id,
                block,
                stage: None,
                queue,
                reason,
                attempts: Vec::new(),
                key,
                revision,
                routine,
                input,
            }));
        }
        let Task { state: State::Dead(reason), message, history, .. } = entry.decode()? else {
            return Ok(None);
        };
        let (block, stage) = (Some(message.lineage.blocks.first), Some(key.reader.clone()));
        let input = message.payload.as_ref().map(Content::from);
        Ok(Some(Self {
            id,
            block,
            stage,
            queue: message.queue,
            reason,
            attempts: history,
            key,
            revision,
            routine: false,
            input,
        }))
    }
}

/// The one whose id begins with `start`.
pub(super) fn find<'a>(dead: &'a [Casualty], start: &str) -> Result<&'a Casualty> {
    match dead
        .iter()
        .filter(|casualty| casualty.id.to_string().starts_with(start))
        .collect::<Vec<_>>()[..]
    {
        [one] if !start.is_empty() => Ok(one),
        [] => Err(Failure::usage(format!("no dead task has the id `{}`", printable(start)))),
        _ => Err(Failure::usage(format!(
            "`{}` is too short to name one dead task",
            printable(start)
        ))),
    }
}
