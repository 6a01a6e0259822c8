//! Withholding what cannot be read from its readers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock};

use bytes::Bytes;
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::Id;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::sync::mpsc::UnboundedSender;

use crate::{Entry, Error, Filter, Key, Record, Result, Revision};

type Check = fn(&Entry) -> Result<()>;

/// One process's guard against bad records.
pub struct Quarantine {
    checks: RwLock<Vec<(Filter, Check)>>,
    found: UnboundedSender<Unreadable>,
    count: AtomicU64,
}

/// Something that was quarantined, for its finder to move out of everyone's way.
pub struct Unreadable {
    /// The same for every process that finds it.
    pub id: Id,
    /// The queue or the reader that it was meant for.
    pub queue: String,
    /// What is wrong with it.
    pub reason: String,
    /// Its bytes.
    pub body: Bytes,
    /// Where it lies, if it is a record.
    pub record: Option<(Key, Revision)>,
}

impl Quarantine {
    pub(crate) fn new(found: UnboundedSender<Unreadable>) -> Self {
        Self { checks: RwLock::default(), found, count: AtomicU64::new(0) }
    }

    /// From now on, a record of `T` that does not decode is quarantined.
    pub fn register<T: Record>(&self) {
        self.register_as::<T>(T::filter());
    }

    /// As [`Self::register`], for a type that is stored under several kinds.
    pub fn register_as<T: DeserializeOwned>(&self, filter: Filter) {
        let mut checks = self.checks.write().unwrap_or_else(PoisonError::into_inner);
        checks.retain(|(known, _)| *known != filter);
        checks.push((filter, decodes::<T>));
    }

    /// How many items this process has met, and passed over.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    /// Counts an item, logs it, and passes it on.
    pub fn add(&self, item: Unreadable) {
        self.count.fetch_add(1, Ordering::Relaxed);
        tracing::warn!(id = %item.id, "quarantined: {}", item.reason);
        // A process that only reads does not listen.
        _ = self.found.send(item);
    }

    /// Says whether `entry` is sound. A record from a newer release is an error, not a bad item.
    pub(crate) fn admits(&self, entry: &Entry) -> Result<bool> {
        let Entry { key, revision, value } = entry;
        let checks = self.checks.read().unwrap_or_else(PoisonError::into_inner);
        let known = checks.iter().find(|(filter, _)| filter.matches(key));
        let check = known.map_or(decodes::<IgnoredAny> as Check, |&(_, check)| check);
        let cause = match check(entry) {
            Err(Error::Damaged { cause, .. }) => printable(&cause),
            checked => return checked.map(|()| true),
        };
        self.add(Unreadable {
            id: key.id.with("quarantined").nth(*revision),
            queue: printable(&key.reader),
            reason: format!("the record {} cannot be read: {cause}", printable(&key.to_string())),
            body: value.clone(),
            record: Some((key.clone(), *revision)),
        });
        Ok(false)
    }
}

fn decodes<T: DeserializeOwned>(entry: &Entry) -> Result<()> {
    entry.decode::<T>().map(drop)
}
