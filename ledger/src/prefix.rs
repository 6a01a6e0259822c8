//! Finding a task by the start of its id.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use proofmill_pipeline::task::Id;

use crate::store::Event;
use crate::{Filter, Kind, Ledger, Result};

/// The unfinished tasks whose ids start with `prefix`. If there is none, those on the trail.
///
/// A subject filter cannot match part of an id, so the second search reads the whole trail.
pub async fn tasks_with_prefix(ledger: &Ledger, prefix: &str) -> Result<BTreeSet<Id>> {
    let mut found = BTreeSet::new();
    let mut records = ledger.watch([Kind::Task, Kind::Input].map(Filter::all).to_vec());
    loop {
        match records.try_next().await? {
            Some(Event::Put(entry)) if entry.key.id.to_string().starts_with(prefix) => {
                found.insert(entry.key.id);
            }
            Some(Event::CaughtUp) | None => break,
            Some(_) => {}
        }
    }
    drop(records);
    let Some(trail) = ledger.store().trail().filter(|_| found.is_empty()) else { return Ok(found) };
    let everything = ["*.*.*".to_owned()];
    let task_of = |subject: &str, _| {
        subject.rsplit('.').nth(1).filter(|task| task.starts_with(prefix))?.parse::<Id>().ok()
    };
    Ok(ledger.patiently(|| trail.pick(&everything, task_of)).await?.into_iter().collect())
}
