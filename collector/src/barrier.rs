//! A group's record. Every decision about the group is one compare-and-set on it.

use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_artifacts::Owner;
use proofmill_ledger::{CommitAge, DoneReason, Ledger, Tasks};
use proofmill_pipeline::task::{Blocks, Commit, Forks, Id, State, StoredCommit, Task, Tip};
use proofmill_store::{Key, Kind, Record, Result, Revision, Versioned};
use serde::{Deserialize, Serialize};

pub(crate) const IN_FLIGHT: usize = 32;
const MOST_RANGES: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Barrier {
    pub group: Id,
    pub progress: Progress,
    /// While there is one, no other decision is made.
    pub pending: Option<Decision>,
}

impl Record for Barrier {
    const KIND: Kind = Kind::Barrier;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Decision {
    #[serde(rename = "handoff")]
    pub commit: StoredCommit,
    /// Whether it is the group's last.
    pub closes: bool,
}

/// How far a group has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// The number of decisions, from which their outputs' ids are derived.
    pub decisions: u64,
    /// The highest block of the last decision, and the newest fork that was known then.
    pub tip: Tip,
    /// Set for a group that works its way along the chain: its recent outputs of several blocks.
    pub ranges: Option<Vec<Blocks>>,
}

impl Progress {
    /// The id of the last decision.
    pub(crate) fn commit(&self, barrier: Id) -> Id {
        barrier.nth(self.decisions)
    }

    /// The block after the last that was emitted and still stands.
    pub(crate) fn next_block(&self, forks: &Forks) -> Option<u64> {
        let ranges = self.ranges.as_ref()?;
        let cancelled = forks.cancelled_since(self.tip.fork).filter(|&from| from <= self.tip.block);
        let Some(from) = cancelled else { return Some(self.tip.block + 1) };
        Some(ranges.iter().find(|it| it.contains(Blocks::one(from))).map_or(from, |it| it.first))
    }

    /// The ranges that a reorg could still split, once `emitted` have followed those that stand.
    pub(crate) fn ranges_after(
        previous: Option<&Self>,
        emitted: &[Blocks],
        reorg_depth: u64,
    ) -> Vec<Blocks> {
        let (Some(first), Some(last)) = (emitted.first(), emitted.last()) else {
            return Vec::new();
        };
        let earlier = previous.and_then(|previous| previous.ranges.as_deref()).unwrap_or_default();
        let all = earlier.iter().filter(|range| range.last < first.first).chain(emitted);
        let recent = all.filter(|range| {
            range.first < range.last && range.last.saturating_add(reorg_depth) >= last.last
        });
        let mut recent: Vec<_> = recent.copied().collect();
        recent.dedup();
        recent.split_off(recent.len().saturating_sub(MOST_RANGES))
    }
}

/// Applies the pending decision, if there is one, and then clears it or retires the barrier.
pub(crate) async fn complete(
    ledger: &Ledger,
    key: &Key,
    barrier: Versioned<Barrier>,
    age: CommitAge,
) -> Result<()> {
    let Versioned { record: mut barrier, revision } = barrier;
    let Some(Decision { commit, closes }) = barrier.pending.take() else { return Ok(()) };
    let settle = |applied: Option<&Commit>| {
        let (members, keep) =
            applied.map(|it| (it.members.clone(), it.keep_members)).unwrap_or_default();
        async move {
            let consume = |id| consume(&ledger.tasks, Key::of(Kind::Input, &key.reader, id), keep);
            let each = stream::iter(members).map(consume);
            each.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
            if closes {
                let reason = DoneReason::Closed(barrier.progress.tip);
                return ledger.tasks.retire(key, revision, reason).await;
            }
            ledger.tasks.mark_done(barrier.progress.commit(key.id), DoneReason::Done).await?;
            ledger.records.update(key, &barrier, revision).await.map(drop)
        }
    };
    ledger.commits.apply(&commit, age, settle).await
}

/// Decides to close a barrier on nothing, unless it has made another decision since `revision`.
pub(crate) async fn abandon(
    ledger: &Ledger,
    key: &Key,
    revision: Revision,
    tip: Tip,
) -> Result<()> {
    let barrier = ledger.records.get::<Barrier>(key).await?;
    let Some(Versioned { record: mut barrier, .. }) = barrier else { return Ok(()) };
    let nothing = Commit::new(key.id, Vec::new());
    let commit = ledger.commits.prepare(Owner::Record(key.id), nothing).await?;
    (barrier.pending, barrier.progress.tip) = (Some(Decision { commit, closes: true }), tip);
    // Once the watch shows it, it is applied like any other.
    ledger.records.update(key, &barrier, revision).await.map(drop)
}

async fn consume(tasks: &Tasks, key: Key, keep: Option<Tip>) -> Result<()> {
    let Some(tip) = keep else { return tasks.discard(&key, DoneReason::Done).await.map(drop) };
    let keep = |task: &mut Task| {
        // A later fork may have used it again since this decision.
        let due = !matches!(task.state, State::Kept(kept) if kept.fork >= tip.fork);
        if due {
            task.state = State::Kept(tip);
        }
        due
    };
    tasks.change(&key, keep).await.map(drop)
}
