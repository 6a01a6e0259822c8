//! One look at many records, without holding them all.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;

use crate::Result;
use crate::store::{Entry, Event, Watch};

/// Reads the replay of a new `watch`, and gives what `extract` takes from each record, oldest write
/// first. A record that changes meanwhile may be missed.
pub async fn scan<T>(
    mut watch: Watch,
    mut extract: impl FnMut(Entry) -> Result<Option<T>>,
) -> Result<Vec<T>> {
    // Boxed, since the nodes of a map are half empty.
    let mut found = BTreeMap::new();
    while let Some(event) = watch.try_next().await? {
        match event {
            Event::Reset => found.clear(),
            Event::Put(entry) => {
                let (id, revision) = (entry.key.id, entry.revision);
                match extract(entry)? {
                    Some(value) => found.insert(id, (revision, Box::new(value))),
                    None => found.remove(&id),
                };
            }
            Event::Removed(key, _) => drop(found.remove(&key.id)),
            Event::CaughtUp => break,
        }
    }
    let mut found: Vec<_> = found.into_values().collect();
    found.sort_by_key(|&(revision, _)| revision);
    Ok(found.into_iter().map(|(_, value)| *value).collect())
}
