//! Deleting a blob once nothing needs it, with no transaction and no counter.
//!
//! A blob's record lists everything that ever needed it. Whoever passes the blob on adds the
//! successors before creating them, and is itself on the list until it has. A record that is done
//! stays done, so once all on an unchanged list are done, nobody can need the blob again.

use std::collections::BTreeSet;
use std::time::Duration;

use proofmill_pipeline::task::{Blob, Id};
use proofmill_store::{Key, Kind, Record, Records, Result, Revision, Versioned, scan};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::hold::{Hold, Owner};

const LONGEST_SWEEP_INTERVAL: Duration = Duration::from_secs(3600);
const CHECKS_PER_SWEEP: u32 = 10;

/// In the order in which they were added. Empty while the chunks are being deleted.
#[derive(Serialize, Deserialize)]
struct Holds(Vec<Hold>);

impl Record for Holds {
    const KIND: Kind = Kind::Blob;
}

/// Deletes the blobs that nothing needs.
#[derive(Clone)]
pub struct BlobGc {
    records: Records,
}

impl BlobGc {
    pub(crate) fn new(records: Records) -> Self {
        records.quarantine().register::<Holds>();
        Self { records }
    }

    /// Deletes those of `blobs` that nothing needs any more.
    pub async fn release<'a>(&self, blobs: impl IntoIterator<Item = &'a Blob>) -> Result<()> {
        let blobs: BTreeSet<_> = blobs.into_iter().map(|blob| blob.id).collect();
        'blobs: for blob in blobs {
            let Some(holds) = self.records.get::<Holds>(&Holds::at(blob)).await? else { continue };
            // The last to be created is the likeliest to be still at work.
            for hold in holds.record.0.iter().rev() {
                for id in hold.ids().rev() {
                    if !self.records.is_done(id).await? {
                        continue 'blobs;
                    }
                }
            }
            self.collect(blob, holds.revision).await?;
        }
        Ok(())
    }

    /// Comes before the first chunk, so that no crash leaves chunks that nobody knows of.
    pub(crate) async fn announce(&self, blob: Id, holds: &[Hold]) -> Result<()> {
        self.records.create(&Holds::at(blob), &holds).await.map(drop)
    }

    /// Comes after the last chunk. Says whether the blob is whole, and restarts the sweep's wait.
    pub(crate) async fn confirm(&self, blob: Id) -> Result<bool> {
        let is_kept = |stored: &Option<Versioned<Holds>>| {
            stored.as_ref().is_some_and(|it| !it.record.0.is_empty())
        };
        let is_whole =
            is_kept(&self.records.modify(&Holds::at(blob), |stored| is_kept(stored)).await?);
        if !is_whole {
            self.delete_chunks(blob).await?;
        }
        Ok(is_whole)
    }

    /// Adds to those that need a blob.
    pub async fn hold(&self, blob: Id, added: &[Hold]) -> Result<()> {
        let add = |stored: &mut Option<Versioned<Holds>>| {
            let Some(Versioned { record: Holds(holds), .. }) = stored else { return false };
            let missing: Vec<_> =
                added.iter().filter(|hold| !holds.contains(hold)).cloned().collect();
            // Only someone who repeats a finished commit can find the blob gone.
            let is_due = !missing.is_empty() && !holds.is_empty();
            holds.extend(missing);
            is_due
        };
        self.records.modify(&Holds::at(blob), add).await.map(drop)
    }

    /// Whether a blob has been deleted, or is being.
    pub async fn is_collected(&self, blob: Id) -> Result<bool> {
        Ok(self.records.read(&Holds::at(blob)).await?.is_none_or(|Holds(holds)| holds.is_empty()))
    }

    /// Has every process keep all blobs for `time` from now, as a backup needs.
    pub async fn pause(&self, time: Duration) -> Result<()> {
        self.records.put(&own_key("backup"), &(), Some(time)).await.map(drop)
    }

    /// Deletes a blob's chunks if it has no record, as after a restore.
    pub async fn delete_if_unknown(&self, blob: Id) -> Result<()> {
        if self.records.entry(&Holds::at(blob)).await?.is_none() {
            self.delete_chunks(blob).await?;
        }
        Ok(())
    }

    /// Waits until a sweep is due, and then deletes what a crash left behind, and the blobs of results
    /// that have expired. The timer is on record, or leaders that change often would never get to it.
    pub async fn sweep_when_due(&self, keep_results: Duration) -> Result<()> {
        let [timer, mark] = ["sweep timer", "sweep mark"].map(own_key);
        let interval = keep_results.min(LONGEST_SWEEP_INTERVAL);
        let swept_at = self.records.read::<Revision>(&mark).await?.unwrap_or(0);
        for _ in 0..CHECKS_PER_SWEEP {
            if self.records.get::<()>(&timer).await?.is_none() {
                break;
            }
            sleep(interval / CHECKS_PER_SWEEP).await;
        }
        // A holder that does not exist may be about to, so a blob must not have changed since the last sweep.
        let unchanged = scan(self.records.watch(vec![Holds::filter()]), |entry| {
            let blob = (entry.key.id, entry.revision, entry.decode()?);
            Ok((entry.revision < swept_at).then_some(blob))
        });
        'blobs: for (blob, revision, Holds(holds)) in unchanged.await? {
            // Parents first: once one is gone, all its successors have been created.
            for hold in &holds {
                if self.is_live(hold, (holds.len() == 1).then_some(revision)).await? {
                    continue 'blobs;
                }
            }
            self.collect(blob, revision).await?;
        }
        let now = self.records.put(&timer, &(), Some(interval)).await?;
        self.records.put(&mark, &now, None).await.map(drop)
    }

    /// `unused_since` is the revision of a blob that has never been passed on.
    async fn is_live(&self, hold: &Hold, unused_since: Option<Revision>) -> Result<bool> {
        if let Hold::Owner(Owner::Decision { record, handoff: commit }) = *hold {
            // The record outlasts the markers of its decisions, so it is the record that must tell.
            let Some(record) = self.records.find(record).await? else { return Ok(false) };
            let is_pending = String::from_utf8_lossy(&record.value).contains(&commit.to_string());
            let may_come = unused_since.is_some_and(|since| record.revision < since);
            if !(is_pending || may_come) || self.records.is_done(commit).await? {
                return Ok(false);
            }
            // The uploader may have lost, or died, and the record may never change again. Once it
            // has been written anew, no decision that was planned before can be stored.
            let fence =
                || self.records.store().update(&record.key, record.value.clone(), record.revision);
            return Ok(is_pending || self.records.with_retry(fence).await?.is_none());
        }
        for id in hold.ids() {
            if self.records.find(id).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn collect(&self, blob: Id, revision: Revision) -> Result<()> {
        if self.records.entry(&own_key("backup")).await?.is_some() {
            // A later sweep gets it.
            return Ok(());
        }
        let condemned =
            self.records.update(&Holds::at(blob), &Holds(Vec::new()), revision).await?.is_some();
        if condemned || self.is_collected(blob).await? {
            self.delete_chunks(blob).await?;
            self.records.delete(&Holds::at(blob)).await?;
        }
        Ok(())
    }

    async fn delete_chunks(&self, blob: Id) -> Result<()> {
        self.records.with_retry(|| self.records.store().delete_chunks(blob)).await
    }
}

/// Of a kind that the first release does not watch.
fn own_key(name: &str) -> Key {
    Key::named(Kind::Format, name)
}
