//! What a store gives back: records, changes to them, and the entries of its log.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use proofmill_pipeline::task::Id;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::envelope::Header;
use crate::{Error, Key, Result, decode};

/// Records are made to fit a message of 1 MiB, but a server may allow anyone to store more.
const MAX_RECORD: usize = 8 << 20;

/// The place of a write among all writes to the records.
pub type Revision = u64;

/// The least time for which [`Store::append`](crate::Store::append) knows an id again.
pub const APPEND_MEMORY: Duration = Duration::from_secs(60);

/// A record as it was read.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Where it lives.
    pub key: Key,
    /// When it was written.
    pub revision: Revision,
    /// Its stored form.
    pub value: Bytes,
}

impl Entry {
    /// The record that this entry holds.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        let what = format_args!("the record {}", self.key);
        if self.value.len() > MAX_RECORD {
            return Err(Error::damaged(what, format!("it is larger than {}MiB", MAX_RECORD >> 20)));
        }
        decode(what, &self.value)
    }

    /// The newest format that its writer can read.
    pub fn writer_reads(&self) -> u32 {
        Header::of(&self.value).writer_reads
    }
}

/// What a watch yields. It may lag, and it may skip a value that has since been overwritten.
#[derive(Clone, Debug)]
pub enum Event {
    /// Forget everything: a replay follows. Every watch starts so, and again after a break.
    Reset,
    /// A record was written.
    Put(Entry),
    /// A record was removed.
    Removed(Key, Revision),
    /// The replay has ended. It showed every write from before the watch was opened.
    CaughtUp,
}

impl Event {
    /// The record that it is about, if it is about one.
    pub fn key(&self) -> Option<&Key> {
        match self {
            Self::Put(Entry { key, .. }) | Self::Removed(key, _) => Some(key),
            Self::Reset | Self::CaughtUp => None,
        }
    }
}

/// An endless stream of changes, in the order in which they were written. A replay keeps that order
/// only within each filter.
pub type Watch = BoxStream<'static, Result<Event>>;

/// An entry in the log of results, in the shape in which a plain NATS client reads it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    /// The result queue, or `None` for the notice of a cancel.
    pub queue: Option<String>,
    /// The same on every try to append it.
    pub id: Id,
    /// What is known about it.
    pub headers: BTreeMap<String, String>,
    /// The payload.
    #[serde(skip)]
    pub body: Bytes,
}

/// An endless stream of log entries. It yields `None` once, on reaching what was the end.
pub type LogReader = BoxStream<'static, Result<Option<LogEntry>>>;
