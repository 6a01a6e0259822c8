//! The store's operations, within one transaction.

use bytes::Bytes;
use proofmill_pipeline::task::Id;
use redb::{ReadableTable, ReadableTableMetadata, Table, TableDefinition, WriteTransaction};
use tokio::sync::mpsc::UnboundedSender;

use crate::{Entry, Error, Event, Filter, Key, Kind, LogEntry, Result, Revision, decode, encode};

/// By id: the key, the revision and the value.
type Row = (&'static str, Revision, &'static [u8]);

const RECORDS: TableDefinition<u128, Row> = TableDefinition::new("records");
/// Done markers stand apart, so that no replay reads them.
const MARKERS: TableDefinition<u128, Row> = TableDefinition::new("markers");
const CHUNKS: TableDefinition<(u128, u64), &[u8]> = TableDefinition::new("chunks");
const LOG: TableDefinition<u64, (&[u8], &[u8])> = TableDefinition::new("log");
const LOGGED_IDS: TableDefinition<u128, ()> = TableDefinition::new("logged_ids");
const REVISION: TableDefinition<(), Revision> = TableDefinition::new("revision");

pub(super) struct Watcher {
    filters: Vec<Filter>,
    sender: UnboundedSender<Event>,
}

/// What a transaction did.
#[derive(Default)]
pub(super) struct Changes {
    pub any: bool,
    pub events: Vec<(UnboundedSender<Event>, Event)>,
    pub log_end: u64,
}

pub(super) struct Tables<'a> {
    records: Table<'a, u128, Row>,
    markers: Table<'a, u128, Row>,
    chunks: Table<'a, (u128, u64), &'static [u8]>,
    log: Table<'a, u64, (&'static [u8], &'static [u8])>,
    logged_ids: Table<'a, u128, ()>,
    revision: Table<'a, (), Revision>,
    watchers: &'a mut Vec<Watcher>,
    changes: Changes,
}

impl<'a> Tables<'a> {
    pub(super) fn open(
        transaction: &'a WriteTransaction,
        watchers: &'a mut Vec<Watcher>,
    ) -> Result<Self> {
        watchers.retain(|watcher| !watcher.sender.is_closed());
        Ok(Self {
            records: transaction.open_table(RECORDS).map_err(failed)?,
            markers: transaction.open_table(MARKERS).map_err(failed)?,
            chunks: transaction.open_table(CHUNKS).map_err(failed)?,
            log: transaction.open_table(LOG).map_err(failed)?,
            logged_ids: transaction.open_table(LOGGED_IDS).map_err(failed)?,
            revision: transaction.open_table(REVISION).map_err(failed)?,
            watchers,
            changes: Changes::default(),
        })
    }

    pub(super) fn close(self) -> Result<Changes> {
        Ok(Changes { log_end: self.log.len().map_err(failed)?, ..self.changes })
    }

    pub(super) fn create(&mut self, key: &Key, value: Bytes) -> Result<Option<Revision>> {
        if row(&self.records, key.id)?.is_some() || row(&self.markers, key.id)?.is_some() {
            return Ok(None);
        }
        self.write(key, Some(value)).map(Some)
    }

    pub(super) fn swap(
        &mut self,
        key: &Key,
        value: Option<Bytes>,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        let current = self.get(key)?.filter(|entry| entry.revision == revision);
        current.map(|_| self.write(key, value)).transpose()
    }

    pub(super) fn write(&mut self, key: &Key, value: Option<Bytes>) -> Result<Revision> {
        self.changes.any = true;
        let revision = self.revision.get(()).map_err(failed)?.map_or(0, |last| last.value()) + 1;
        self.revision.insert((), revision).map_err(failed)?;
        let table = if key.kind == Kind::Done { &mut self.markers } else { &mut self.records };
        let event = match value {
            Some(value) => {
                table
                    .insert(key.id.as_u128(), (&*key.to_string(), revision, &*value))
                    .map_err(failed)?;
                Event::Put(Entry { key: key.clone(), revision, value })
            }
            None => {
                table.remove(key.id.as_u128()).map_err(failed)?;
                Event::Removed(key.clone(), revision)
            }
        };
        let told = self
            .watchers
            .iter()
            .filter(|watcher| watcher.filters.iter().any(|filter| filter.matches(key)));
        self.changes.events.extend(told.map(|watcher| (watcher.sender.clone(), event.clone())));
        Ok(revision)
    }

    pub(super) fn get(&self, key: &Key) -> Result<Option<Entry>> {
        let table = if key.kind == Kind::Done { &self.markers } else { &self.records };
        Ok(row(table, key.id)?.filter(|entry| entry.key == *key))
    }

    pub(super) fn find(&self, id: Id) -> Result<Option<Entry>> {
        row(&self.records, id)
    }

    /// Tells `sender` of every later write, and lists the records that are there now, oldest first.
    pub(super) fn watch(
        &mut self,
        filters: Vec<Filter>,
        sender: UnboundedSender<Event>,
    ) -> Result<Vec<(Revision, Id)>> {
        let mut listed = Vec::new();
        for row in self.records.iter().map_err(failed)? {
            let (_, row) = row.map_err(failed)?;
            let (key, revision, _) = row.value();
            let key: Key = key.parse()?;
            if filters.iter().any(|filter| filter.matches(&key)) {
                listed.push((revision, key.id));
            }
        }
        listed.sort_unstable();
        self.watchers.push(Watcher { filters, sender });
        Ok(listed)
    }

    /// Those of the `listed` records that have not been written since.
    pub(super) fn unchanged(&self, listed: &[(Revision, Id)]) -> Result<Vec<Entry>> {
        let read = |&(revision, id)| Ok(self.find(id)?.filter(|entry| entry.revision == revision));
        listed.iter().map(read).filter_map(Result::transpose).collect()
    }

    /// Ends a replay, behind the writes that came during it.
    pub(super) fn catch_up(&mut self, sender: UnboundedSender<Event>) {
        self.changes.events.push((sender, Event::CaughtUp));
    }

    pub(super) fn put_chunk(&mut self, blob: Id, index: u64, bytes: &[u8]) -> Result<()> {
        self.changes.any = true;
        self.chunks.insert((blob.as_u128(), index), bytes).map(drop).map_err(failed)
    }

    pub(super) fn get_chunk(&self, blob: Id, index: u64) -> Result<Option<Bytes>> {
        let chunk = self.chunks.get((blob.as_u128(), index)).map_err(failed)?;
        Ok(chunk.map(|chunk| Bytes::copy_from_slice(chunk.value())))
    }

    pub(super) fn delete_chunks(&mut self, blob: Id) -> Result<()> {
        self.changes.any = true;
        let blob = blob.as_u128();
        self.chunks.retain_in((blob, 0)..=(blob, u64::MAX), |_, _| false).map_err(failed)
    }

    pub(super) fn append(&mut self, entry: &LogEntry) -> Result<()> {
        if self.logged_ids.insert(entry.id.as_u128(), ()).map_err(failed)?.is_none() {
            self.changes.any = true;
            let position = self.log.len().map_err(failed)? + 1;
            self.log.insert(position, (&*encode(entry), &*entry.body)).map_err(failed)?;
        }
        Ok(())
    }

    pub(super) fn log_entry(&self, position: u64) -> Result<Option<LogEntry>> {
        let Some(row) = self.log.get(position).map_err(failed)? else { return Ok(None) };
        let (head, body) = row.value();
        let entry = decode(format_args!("result {position}"), head)?;
        Ok(Some(LogEntry { body: Bytes::copy_from_slice(body), ..entry }))
    }

    pub(super) fn usage(&self) -> Result<u64> {
        let tables =
            [self.records.stats(), self.markers.stats(), self.chunks.stats(), self.log.stats()];
        tables.into_iter().map(|stats| Ok(stats.map_err(failed)?.stored_bytes())).sum()
    }
}

fn row(table: &Table<u128, Row>, id: Id) -> Result<Option<Entry>> {
    let Some(row) = table.get(id.as_u128()).map_err(failed)? else { return Ok(None) };
    let (key, revision, value) = row.value();
    Ok(Some(Entry { key: key.parse()?, revision, value: Bytes::copy_from_slice(value) }))
}

pub(super) fn failed(cause: impl Into<redb::Error>) -> Error {
    Error::Local(format!("the embedded store failed: {}", cause.into()))
}
