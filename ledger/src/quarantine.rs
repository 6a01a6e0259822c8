//! Taking what cannot be read out of everyone's way.
//!
//! A record that does not decode is withheld from its readers. A process that may write then moves
//! it among the [rejected](Rejected) messages, where an operator finds its bytes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock};

use bytes::Bytes;
use proofmill_pipeline::json::printable;
use proofmill_pipeline::task::{Id, Message, Task};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::fleet::{Beat, Member};
use crate::ledger::WeakLedger;
use crate::store::{Entry, LogEntry, Revision};
use crate::{
    Cancel, Content, Error, Extent, Key, Kind, Ledger, Pressure, Rejected, Result, Wiring, blob,
    delivery, format, retained, tasks,
};

type Check = fn(&Entry) -> Result<()>;

/// One process's guard against bad records and stray results.
pub struct Quarantine {
    /// `None` in a process that only reads.
    writer: Option<WeakLedger>,
    /// For the kinds whose types belong to other crates.
    checks: RwLock<BTreeMap<Kind, Check>>,
    count: AtomicU64,
}

/// Something that cannot be read.
struct Item {
    id: Id,
    queue: String,
    reason: String,
    body: Bytes,
    /// Where it is removed from, if it is a record.
    record: Option<(Key, Revision)>,
}

impl Quarantine {
    pub(crate) fn new(writer: Option<WeakLedger>) -> Self {
        Self { writer, checks: RwLock::default(), count: AtomicU64::new(0) }
    }

    /// From now on, a record of `kind` that is not a `T` is quarantined.
    pub fn expect<T: DeserializeOwned>(&self, kind: Kind) {
        self.checks.write().unwrap_or_else(PoisonError::into_inner).insert(kind, decodes::<T>);
    }

    /// How many items this process has met, and passed over.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    /// Says whether `entry` is sound. A record from a newer release is an error, not a bad item.
    pub(crate) fn admits(&self, entry: &Entry) -> Result<bool> {
        let Entry { key, revision, value } = entry;
        let cause = match self.check_for(key)(entry) {
            Err(Error::Damaged { cause, .. }) => printable(&cause),
            checked => return checked.map(|()| true),
        };
        self.hold(Item {
            id: key.id.with("quarantined").nth(*revision),
            queue: printable(&key.reader),
            reason: format!("the record {} cannot be read: {cause}", printable(&key.to_string())),
            body: value.clone(),
            record: Some((key.clone(), *revision)),
        });
        Ok(false)
    }

    /// Takes note of a message among the results that is not one.
    pub(crate) fn stray(&self, entry: &LogEntry) {
        let queue = printable(entry.queue.as_deref().unwrap_or("cancelled"));
        self.hold(Item {
            id: entry.id.with("quarantined"),
            reason: format!(
                "a message among the results of `{queue}` was not written by proofmill"
            ),
            queue,
            body: entry.body.clone(),
            record: None,
        });
    }

    fn hold(&self, item: Item) {
        self.count.fetch_add(1, Ordering::Relaxed);
        tracing::warn!(id = %item.id, "quarantined: {}", item.reason);
        // In the background, so that a full store does not hold up the reader.
        if let Some(ledger) = self.writer.as_ref().and_then(WeakLedger::upgrade) {
            tokio::spawn(async move {
                let id = item.id;
                if let Err(cause) = item.move_aside(&ledger).await {
                    tracing::warn!(%id, "a quarantined item stays where it is: {cause}");
                }
            });
        }
    }

    fn check_for(&self, key: &Key) -> Check {
        match key.kind {
            Kind::Task | Kind::Input => decodes::<Task>,
            Kind::Rejected => decodes::<Rejected>,
            Kind::Done => decodes::<tasks::Marker>,
            Kind::Blob => decodes::<Vec<blob::Hold>>,
            Kind::Result => decodes::<Message>,
            Kind::Route => decodes::<Wiring>,
            Kind::Cancel => decodes::<Cancel>,
            Kind::Extent => decodes::<Extent>,
            Kind::Pressure => decodes::<Pressure>,
            Kind::Member => decodes::<Member>,
            Kind::Beat => decodes::<Beat>,
            Kind::Open => decodes::<()>,
            Kind::Retained => decodes::<retained::Retained>,
            Kind::Format if *key == format::key() => decodes::<format::Label>,
            Kind::Format if *key == delivery::key() => decodes::<delivery::Settings>,
            Kind::Format | Kind::Barrier | Kind::Drain | Kind::Settings | Kind::Source => {
                let checks = self.checks.read().unwrap_or_else(PoisonError::into_inner);
                checks.get(&key.kind).copied().unwrap_or(decodes::<IgnoredAny>)
            }
        }
    }
}

impl Item {
    /// Any number of processes may do this, to the same effect.
    async fn move_aside(self, ledger: &Ledger) -> Result<()> {
        let Self { id, queue, reason, body, record } = self;
        if ledger.find(id).await?.is_none() && !ledger.is_done(id).await? {
            let rejected = Rejected { queue, block: None, reason, routine: false, body: None };
            ledger.reject(id, rejected, Some(Content::Memory(body))).await?;
        }
        if let Some((key, revision)) = record {
            ledger.remove(&key, revision).await?;
        }
        Ok(())
    }
}

fn decodes<T: DeserializeOwned>(entry: &Entry) -> Result<()> {
    entry.decode::<T>().map(drop)
}
