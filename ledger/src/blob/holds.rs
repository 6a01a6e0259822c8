//! Deleting a blob once nothing needs it, with no transaction and no counter.
//!
//! A blob's record lists everything that ever needed it. Whoever passes the blob on adds the
//! successors before creating them, and is itself on the list until it has. A record that is done
//! stays done, so once all on an unchanged list are done, nobody can need the blob again.

use std::collections::BTreeMap;
use std::ops::Range;

use proofmill_pipeline::task::{Blob, Id};
use serde::{Deserialize, Serialize};

use crate::store::Revision;
use crate::{Filter, Key, Kind, Ledger, Result, Versioned};

/// What a new blob belongs to, until it has been passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    /// A record, until it is retired.
    Record(Id),
    /// One of a record's many decisions, until [`Ledger::mark_done`] is called for it.
    Decision {
        /// The record.
        record: Id,
        /// The id of the decision's handoff.
        handoff: Id,
    },
}

/// Records that need a blob. They may not exist yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Hold {
    Owner(Owner),
    /// What a reader gets from some outputs of a handoff, or with no reader the results themselves.
    Outputs {
        handoff: Id,
        indices: Range<u64>,
        reader: Option<String>,
    },
}

impl Hold {
    fn ids(&self) -> impl DoubleEndedIterator<Item = Id> {
        let indices = match self {
            Self::Owner(_) => 0..1,
            Self::Outputs { indices, .. } => indices.clone(),
        };
        indices.map(move |index| match self {
            Self::Owner(Owner::Record(id) | Owner::Decision { handoff: id, .. }) => *id,
            Self::Outputs { handoff, reader: Some(reader), .. } => handoff.nth(index).with(reader),
            Self::Outputs { handoff, reader: None, .. } => handoff.nth(index),
        })
    }
}

/// In the order in which they were added. Empty while the chunks are being deleted.
type Holds = Vec<Hold>;

fn key(blob: Id) -> Key {
    Key::new(Kind::Blob, blob)
}

impl Ledger {
    /// Deletes those of `blobs` that nothing needs any more.
    pub async fn release<'a>(&self, blobs: impl IntoIterator<Item = &'a Blob>) -> Result<()> {
        let blobs: std::collections::BTreeSet<_> = blobs.into_iter().map(|blob| blob.id).collect();
        'blobs: for blob in blobs {
            let Some(holds) = self.get::<Holds>(&key(blob)).await? else { continue };
            // The last to be created is the likeliest to be still at work.
            for hold in holds.record.iter().rev() {
                for id in hold.ids().rev() {
                    if !self.is_done(id).await? {
                        continue 'blobs;
                    }
                }
            }
            self.collect(blob, holds.revision).await?;
        }
        Ok(())
    }

    /// Comes before the first chunk, so that no crash leaves chunks that nobody knows of.
    pub(super) async fn announce(&self, blob: Id, holds: &[Hold]) -> Result<()> {
        self.create(&key(blob), &holds).await.map(drop)
    }

    /// Comes after the last chunk. Says whether the blob is whole, and restarts the sweep's wait.
    pub(super) async fn confirm(&self, blob: Id) -> Result<bool> {
        while let Some(Versioned { record: holds, revision }) =
            self.get::<Holds>(&key(blob)).await?
        {
            if holds.is_empty() {
                break;
            }
            if self.update(&key(blob), &holds, revision).await?.is_some() {
                return Ok(true);
            }
        }
        self.patiently(|| self.store().delete_chunks(blob)).await?;
        Ok(false)
    }

    pub(crate) async fn hold(&self, blob: Id, added: &[Hold]) -> Result<()> {
        while let Some(Versioned { record: mut holds, revision }) =
            self.get::<Holds>(&key(blob)).await?
        {
            let missing: Vec<_> =
                added.iter().filter(|hold| !holds.contains(hold)).cloned().collect();
            // Only someone who repeats a finished handoff can find the blob gone.
            if missing.is_empty() || holds.is_empty() {
                break;
            }
            holds.extend(missing);
            if self.update(&key(blob), &holds, revision).await?.is_some() {
                break;
            }
        }
        Ok(())
    }

    pub(crate) async fn is_collected(&self, blob: Id) -> Result<bool> {
        Ok(self.get::<Holds>(&key(blob)).await?.is_none_or(|holds| holds.record.is_empty()))
    }

    /// Deletes what a crash left behind, and the blobs of results that have expired.
    ///
    /// A holder that does not exist may be about to, so only blobs whose records have not changed
    /// since the `previous` sweep are judged. Gives what the next sweep needs.
    pub(crate) async fn sweep_blobs(
        &self,
        previous: &BTreeMap<Id, Revision>,
    ) -> Result<BTreeMap<Id, Revision>> {
        let entries = self.snapshot(vec![Filter::all(Kind::Blob)]).await?;
        'blobs: for entry in
            entries.iter().filter(|entry| previous.get(&entry.key.id) == Some(&entry.revision))
        {
            // Parents first: once one is gone, all its successors have been created.
            let holds = entry.decode::<Holds>()?;
            let unused_since = (holds.len() == 1).then_some(entry.revision);
            for hold in &holds {
                if self.is_live(hold, unused_since).await? {
                    continue 'blobs;
                }
            }
            self.collect(entry.key.id, entry.revision).await?;
        }
        Ok(entries.iter().map(|entry| (entry.key.id, entry.revision)).collect())
    }

    /// `unused_since` is the revision of a blob that has never been passed on.
    async fn is_live(&self, hold: &Hold, unused_since: Option<Revision>) -> Result<bool> {
        if let Hold::Owner(Owner::Decision { record, handoff }) = *hold {
            // The record outlasts the markers of its decisions, so it is the record that must tell.
            let Some(record) = self.find(record).await? else { return Ok(false) };
            let is_pending = String::from_utf8_lossy(&record.value).contains(&handoff.to_string());
            let may_come = unused_since.is_some_and(|since| record.revision < since);
            if !(is_pending || may_come) || self.is_done(handoff).await? {
                return Ok(false);
            }
            // The uploader may have lost, or died, and the record may never change again. Once it
            // has been written anew, no decision that was planned before can be stored.
            let fence = || self.store().update(&record.key, record.value.clone(), record.revision);
            return Ok(is_pending || self.patiently(fence).await?.is_none());
        }
        for id in hold.ids() {
            if self.find(id).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn collect(&self, blob: Id, revision: Revision) -> Result<()> {
        if crate::backup::is_under_way(self).await? {
            // A later sweep gets it.
            return Ok(());
        }
        let condemned = self.update(&key(blob), &Holds::new(), revision).await?.is_some();
        if condemned || self.is_collected(blob).await? {
            self.patiently(|| self.store().delete_chunks(blob)).await?;
            self.delete(&key(blob)).await?;
        }
        Ok(())
    }
}
