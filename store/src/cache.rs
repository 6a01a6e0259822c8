//! Keeping what a watch shows.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::TryStreamExt;
use proofmill_pipeline::task::Id;

use crate::{Entry, Event, Result, Watch};

/// What its owner needs of each record that a watch has shown, by the record's id.
///
/// During a replay it keeps what it had. At the end it drops what the replay did not show.
pub struct WatchCache<V> {
    items: BTreeMap<Id, V>,
    /// While a replay is under way, the items that it has yet to show.
    unconfirmed: Option<BTreeSet<Id>>,
}

impl<V> Default for WatchCache<V> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), unconfirmed: Some(BTreeSet::new()) }
    }
}

impl<V> WatchCache<V> {
    /// Takes in an event. `extract` says what to keep of a record, if anything.
    ///
    /// Gives the ids that were written or removed, each with what was kept before.
    pub fn apply(
        &mut self,
        event: &Event,
        extract: impl FnOnce(&Entry) -> Result<Option<V>>,
    ) -> Result<Vec<(Id, Option<V>)>> {
        let changes = match event {
            Event::Reset => {
                self.unconfirmed = Some(self.items.keys().copied().collect());
                Vec::new()
            }
            Event::Put(entry) => vec![(entry.key.id, extract(entry)?)],
            Event::Removed(key, _) => vec![(key.id, None)],
            Event::CaughtUp => {
                self.unconfirmed.take().into_iter().flatten().map(|id| (id, None)).collect()
            }
        };
        Ok(changes.into_iter().map(|(id, item)| (id, self.set(id, item))).collect())
    }

    /// Changes an item ahead of the watch, and gives what was kept before.
    pub fn set(&mut self, id: Id, item: Option<V>) -> Option<V> {
        self.unconfirmed.iter_mut().for_each(|unconfirmed| _ = unconfirmed.remove(&id));
        match item {
            Some(item) => self.items.insert(id, item),
            None => self.items.remove(&id),
        }
    }

    /// Whether the latest replay has ended.
    pub fn is_caught_up(&self) -> bool {
        self.unconfirmed.is_none()
    }

    /// All that is kept.
    pub fn items(&self) -> &BTreeMap<Id, V> {
        &self.items
    }

    /// What is kept of one record.
    pub fn get_mut(&mut self, id: Id) -> Option<&mut V> {
        self.items.get_mut(&id)
    }
}

/// Reads the replay of a new `watch`, and gives what `extract` takes from each record, oldest write
/// first. A record that changes meanwhile may be missed.
pub async fn scan<T>(
    mut watch: Watch,
    mut extract: impl FnMut(&Entry) -> Result<Option<T>>,
) -> Result<Vec<T>> {
    let mut cache = WatchCache::default();
    while !cache.is_caught_up()
        && let Some(event) = watch.try_next().await?
    {
        // Boxed, since the nodes of a map are half empty.
        cache.apply(&event, |new| Ok(extract(new)?.map(|it| (new.revision, Box::new(it)))))?;
    }
    let mut found: Vec<_> = cache.items.into_values().collect();
    found.sort_by_key(|&(revision, _)| revision);
    Ok(found.into_iter().map(|(_, item)| *item).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Key, Kind};

    #[test]
    fn a_replay_drops_what_it_does_not_show_but_only_at_its_end() {
        let [a, b] = ["a", "b"].map(Id::named);
        let put = |id, revision| {
            Event::Put(Entry { key: Key::new(Kind::Task, id), revision, value: "".into() })
        };
        let mut cache = WatchCache::default();
        let mut apply = |event| cache.apply(&event, |entry| Ok(Some(entry.revision))).unwrap();
        let events =
            [put(a, 1), put(b, 2), Event::CaughtUp, Event::Reset, put(a, 3), Event::CaughtUp];
        let changes = events.map(&mut apply);
        assert_eq!(changes[3..], [vec![], vec![(a, Some(1))], vec![(b, Some(2))]]);
        assert_eq!(*cache.items(), BTreeMap::from([(a, 3)]));
    }
}
