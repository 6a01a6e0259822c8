//! The fleet's `[delivery]` settings, which change as its routes do.
//!
//! A shorter retention deletes results, so only an operator's `adopt` brings one in.

use std::collections::BTreeSet;

use proofmill_pipeline::file::{Delivery, format_duration};
use proofmill_pipeline::task::Id;
use proofmill_store::{Filter, Key, Kind, Record, encode};
use serde::{Deserialize, Serialize};

/// Apart from the routes, since the first release drops from those what it does not know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DeliverySettings {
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

fn id(table: &Delivery) -> Id {
    Id::named("delivery").with(encode(table))
}

impl Record for DeliverySettings {
    /// A kind that the first release does not watch.
    const KIND: Kind = Kind::Format;

    fn filter() -> Filter {
        Filter::key(Self::key())
    }
}

impl DeliverySettings {
    pub(crate) fn key() -> Key {
        Self::named("delivery")
    }

    pub(crate) fn after(stored: Option<&Self>, file: Delivery, authority: Authority) -> Self {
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

/// Says how the `[delivery]` of a file differs from what is in force, if it does.
pub(crate) fn delivery_drift(file: &Delivery, in_force: &Delivery) -> Option<String> {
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
        let step = |stored: Option<DeliverySettings>, &(file, authority)| {
            Some(DeliverySettings::after(stored.as_ref(), file, authority))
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
