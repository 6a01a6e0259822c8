//! The fleet's `[delivery]` settings, which change as its routes do.
//!
//! A shorter retention deletes results, so only an operator's `adopt` brings one in.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_pipeline::file::{Delivery, format_duration};
use proofmill_pipeline::task::{Id, Message};
use serde::{Deserialize, Serialize};

use crate::store::APPEND_MEMORY;
use crate::{Filter, IN_FLIGHT, Key, Kind, Ledger, Result, encode};

/// Apart from the routes, since the first release drops from those what it does not know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub in_force: Delivery,
    /// The table from which they came. It may have asked for a shorter retention.
    table: Id,
    /// The tables that were replaced. A file that has one of them is an old file.
    former: BTreeSet<Id>,
}

/// How far a process's file may change the settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Authority {
    /// It sets them only if there are none.
    Seed,
    /// It replaces them, unless it is an old file, and shortens no retention.
    Serve,
    /// It replaces them.
    Adopt,
}

/// Of a kind that the first release does not watch.
pub(crate) fn key() -> Key {
    Key::named(Kind::Format, "delivery")
}

fn id(table: &Delivery) -> Id {
    Id::named("delivery").with(encode(table))
}

impl Settings {
    fn after(stored: Option<&Self>, file: Delivery, authority: Authority) -> Self {
        let table = id(&file);
        let Some(stored) = stored else {
            return Self { in_force: file, table, former: BTreeSet::new() };
        };
        let mut in_force = file;
        match authority {
            Authority::Adopt => {}
            Authority::Serve if !stored.former.contains(&table) => {
                in_force.keep_results = file.keep_results.max(stored.in_force.keep_results);
                in_force.keep_done = file.keep_done.max(stored.in_force.keep_done);
            }
            Authority::Serve | Authority::Seed => return stored.clone(),
        }
        let mut former = stored.former.clone();
        former.insert(stored.table);
        former.remove(&table);
        Self { in_force, table, former }
    }
}

/// Puts the process's file in force as far as `authority` allows, and has the store follow.
pub(crate) async fn record(ledger: &Ledger, authority: Authority) -> Result<()> {
    let (key, store) = (key(), ledger.store());
    let retention = ledger.patiently(|| store.retention()).await?;
    let mut in_force = ledger
        .modify(&key, |stored: Option<&Settings>| {
            let mut settings = Settings::after(stored, ledger.file().delivery, authority);
            // An earlier release, or an operator, may have given the store a longer one.
            if authority != Authority::Adopt {
                let keep = &mut settings.in_force.keep_results;
                *keep = retention.unwrap_or_default().max(*keep);
            }
            settings
        })
        .await?
        .in_force;
    // First, so that whoever comes after a crash still finds that the retention differs.
    if retention.is_some_and(|retention| retention != in_force.keep_results) {
        renew_results(ledger, &in_force).await?;
    }
    loop {
        ledger.patiently(|| store.apply_delivery(&in_force)).await?;
        // Another process may have changed them, and reached the store first.
        match ledger.get::<Settings>(&key).await? {
            Some(stored) if stored.record.in_force != in_force => in_force = stored.record.in_force,
            _ => return Ok(()),
        }
    }
}

/// The stored parts of a result expire by themselves, and must last as long as its entry in the log.
async fn renew_results(ledger: &Ledger, delivery: &Delivery) -> Result<()> {
    let lifetime = Some(delivery.keep_results + APPEND_MEMORY);
    let results = ledger.snapshot(vec![Filter::all(Kind::Result)]).await?;
    let each = stream::iter(results).map(|entry| async move {
        ledger.put(&entry.key, &entry.decode::<Message>()?, lifetime).await.map(drop)
    });
    each.buffered(IN_FLIGHT).try_collect().await
}

/// Says how the `[delivery]` of a file differs from what is in force, if it does.
pub(crate) fn drift(file: &Delivery, in_force: &Delivery) -> Option<String> {
    let describe = |delivery: &Delivery| {
        let Delivery { max_store, keep_results, keep_done, .. } = *delivery;
        [
            ("heartbeat", format_duration(delivery.heartbeat)),
            ("lease", format_duration(delivery.lease)),
            ("max_attempts", delivery.max_attempts.to_string()),
            ("max_depth", delivery.max_depth.to_string()),
            ("max_store", max_store.map_or("none".to_owned(), |bytes| bytes.to_string())),
            ("max_task_size", delivery.max_task_size.to_string()),
            ("reorg_depth", delivery.reorg_depth.to_string()),
            ("retry_backoff", format_duration(delivery.retry_backoff)),
            ("keep_results", format_duration(keep_results)),
            ("keep_done", format_duration(keep_done)),
        ]
    };
    let pairs = describe(file).into_iter().zip(describe(in_force));
    let differing: Vec<_> = pairs
        .filter(|(own, fleet)| own != fleet)
        .map(|((key, own), (_, fleet))| format!("`{key}` is {fleet}, not {own}"))
        .collect();
    (!differing.is_empty()).then(|| {
        format!(
            "the fleet's [delivery] differs from this pipeline file ({}): update the file, or run `proofmill adopt`",
            differing.join("; ")
        )
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn table(max_attempts: u32, days: u64) -> Delivery {
        let keep = Duration::from_secs(days * 24 * 3600);
        Delivery { max_attempts, keep_results: keep, keep_done: keep, ..Delivery::default() }
    }

    fn in_force(steps: &[(Delivery, Authority)]) -> Delivery {
        let step = |stored: Option<Settings>, &(file, authority)| {
            Some(Settings::after(stored.as_ref(), file, authority))
        };
        steps.iter().fold(None, step).unwrap().in_force
    }

    #[test]
    fn only_adopt_shortens_retention() {
        let (first, shorter) = ((table(3, 90), Authority::Seed), table(5, 1));
        assert_eq!(in_force(&[first, (shorter, Authority::Seed)]), table(3, 90));
        assert_eq!(in_force(&[first, (shorter, Authority::Serve)]), table(5, 90));
        assert_eq!(in_force(&[first, (shorter, Authority::Adopt)]), table(5, 1));
    }

    #[test]
    fn an_old_file_changes_nothing_even_if_it_was_never_wholly_in_force() {
        let steps = [table(3, 90), table(5, 1), table(7, 90), table(5, 1), table(3, 90)];
        assert_eq!(in_force(&steps.map(|file| (file, Authority::Serve))), table(7, 90));
    }
}
