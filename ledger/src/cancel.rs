//! Abandoning the blocks of an old fork.

use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_pipeline::task::{Fork, Forks, Id, Task};
use serde::{Deserialize, Serialize};

use crate::{Ending, Filter, IN_FLIGHT, Key, Kind, Ledger, Result, scan};

/// The start of a fork. It is never removed, so no watch can skip it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cancel {
    /// The new fork.
    pub fork: Fork,
    /// The first block that it replaces.
    pub from: u64,
    /// What plain clients had published up to this position belongs to the old fork.
    pub(crate) mailbox_end: u64,
    /// Lets its author know it again after a write that timed out.
    author: Id,
}

impl Cancel {
    pub(crate) fn new(fork: Fork, from: u64, mailbox_end: u64, author: Id) -> Self {
        Self { fork, from, mailbox_end, author }
    }

    pub(crate) fn key(fork: Fork) -> Key {
        Key::named(Kind::Cancel, &fork.to_string())
    }
}

/// What a cancel did.
#[derive(Clone, Copy, Debug)]
pub struct Cancelled {
    /// The fork that began.
    pub fork: Fork,
    /// The tasks and collector inputs that it removed itself. Agents and collectors remove others.
    pub tasks: usize,
}

impl Ledger {
    /// Ends all work that reaches block `from` or later. Those blocks can then be submitted anew.
    pub async fn cancel(&self, from: u64) -> Result<Cancelled> {
        let mailbox_end = match self.store().mailbox() {
            Some(mailbox) => self.patiently(|| mailbox.end()).await?,
            None => 0,
        };
        let mut cancel = Cancel {
            fork: self.current_forks().await?.latest(),
            from,
            mailbox_end,
            author: self.new_id(),
        };
        loop {
            cancel.fork += 1;
            let key = Cancel::key(cancel.fork);
            self.create(&key, &cancel).await?;
            if self.get::<Cancel>(&key).await?.is_some_and(|stored| stored.record == cancel) {
                self.append_notice(key.id, &cancel).await?;
                break;
            }
        }

        let unfinished = self.watch(vec![Filter::all(Kind::Task), Filter::all(Kind::Input)]);
        let doomed = scan(unfinished, |entry| {
            let lineage = entry.decode::<Task>()?.message.lineage;
            Ok((lineage.fork < cancel.fork && lineage.blocks.last >= from).then_some(entry.key))
        })
        .await?;
        let tasks = doomed.len();
        let discarding = stream::iter(doomed)
            .map(|key| async move { self.discard(&key, Ending::Cancelled).await.map(drop) });
        discarding.buffered(IN_FLIGHT).try_collect::<()>().await?;
        Ok(Cancelled { fork: cancel.fork, tasks })
    }

    /// The forks, with every cancel that had returned before this call.
    pub async fn current_forks(&self) -> Result<Forks> {
        let mut forks = self.topology()?.forks.clone();
        while let Some(cancel) = self.get::<Cancel>(&Cancel::key(forks.latest() + 1)).await? {
            forks.begin(cancel.record.fork, cancel.record.from);
        }
        Ok(forks)
    }

    pub(crate) async fn read_new_cancels(&self, known: &mut Vec<Cancel>) -> Result<()> {
        let heard = self.topology()?.forks.latest();
        for fork in known.last().map_or(1, |last| last.fork + 1).. {
            match self.get(&Cancel::key(fork)).await? {
                Some(cancel) => known.push(cancel.record),
                // It was quarantined.
                None if fork < heard => {}
                None => break,
            }
        }
        Ok(())
    }
}
