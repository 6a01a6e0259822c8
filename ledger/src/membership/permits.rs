//! A stage's `max_in_flight`, in a record, so that it holds however many schedulers there are.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use proofmill_pipeline::task::{Holder, Id};
use proofmill_store::{Filter, Key, Kind, Record, Records, Result, Versioned};
use serde::{Deserialize, Serialize};

use super::member::has_lease;

const NAME: &str = "permits";

/// The runs of one stage that may go on. The copies of a task share a permit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Permits(Vec<(Id, Holder)>);

impl Record for Permits {
    const KIND: Kind = Kind::Format;

    fn filter() -> Filter {
        Filter::reader(Self::KIND, NAME)
    }
}

impl Permits {
    /// Takes a permit for `holder`'s run of `task`, and says whether there was one.
    pub async fn acquire(
        records: &Records,
        task: &Key,
        holder: &Holder,
        limit: NonZeroU32,
    ) -> Result<bool> {
        let run = (task.id, holder.clone());
        let take = |runs: &mut Vec<(Id, Holder)>| {
            let others: BTreeSet<_> =
                runs.iter().map(|it| it.0).filter(|&it| it != run.0).collect();
            if others.len() < limit.get() as usize && !runs.contains(&run) {
                runs.push(run.clone());
            }
        };
        let Self(runs) = Self::change(records, task, take).await?;
        if runs.contains(&run) {
            return Ok(true);
        }
        let mut lapsed = Vec::new();
        for (_, other) in runs {
            if !has_lease(records, &other).await? {
                lapsed.push(other);
            }
        }
        let free = |runs: &mut Vec<(Id, Holder)>| {
            runs.retain(|(_, other)| !lapsed.contains(other));
            take(runs);
        };
        Ok(!lapsed.is_empty() && Self::change(records, task, free).await?.0.contains(&run))
    }

    /// Gives the permit back.
    pub async fn release(records: &Records, task: &Key, holder: &Holder) -> Result<()> {
        let give =
            |runs: &mut Vec<(Id, Holder)>| runs.retain(|it| (it.0, &it.1) != (task.id, holder));
        Self::change(records, task, give).await.map(drop)
    }

    async fn change(
        records: &Records,
        task: &Key,
        step: impl Fn(&mut Vec<(Id, Holder)>),
    ) -> Result<Self> {
        records.quarantine().register::<Self>();
        let key = Key::of(Self::KIND, NAME, Id::named(NAME).with(&task.reader));
        let stored = records.modify(&key, |stored| {
            let Versioned { record: Self(runs), .. } =
                stored.get_or_insert(Versioned { record: Self::default(), revision: 0 });
            let before = runs.clone();
            step(runs);
            *runs != before
        });
        Ok(stored.await?.map(|stored| stored.record).unwrap_or_default())
    }
}
