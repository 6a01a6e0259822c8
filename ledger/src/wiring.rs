//! The record of who reads which queue and by which rules, and what may change it.
//!
//! It is one record, so that a change to several routes is never seen in part.

use std::collections::{BTreeMap, BTreeSet};

use proofmill_pipeline::file::{Pipeline, Stage};
use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};

use crate::delivery::{self, Authority};
use crate::{Ending, Error, Filter, Key, Kind, Ledger, Opening, Result, Route};

/// The routes that are in force, and those that once were.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wiring {
    routes: BTreeMap<String, Route>,
    /// The routes that were replaced or forgotten. A file that has one of them is an old file.
    former: BTreeSet<Id>,
    /// The names that were forgotten.
    retired: BTreeSet<String>,
}

/// How a pipeline file differs from the record, about one stage or collector.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Dissent {
    /// The file has it, and it was forgotten.
    #[error(
        "`{0}` was retired, and gets no messages: update this pipeline file, or run `proofmill adopt`"
    )]
    Retired(String),
    /// The file has it as it was before a change.
    #[error(
        "`{0}` has been changed since this pipeline file: update the file, or run `proofmill adopt`"
    )]
    Outdated(String),
    /// The file has it as it has never been.
    #[error("`{0}` is not in force as this pipeline file gives it")]
    Unrecorded(String),
    /// The file lacks it.
    #[error(
        "`{0}` is not in this pipeline file, but is on record and gets messages until `proofmill forget {0}`"
    )]
    Unlisted(String),
}

impl Wiring {
    /// Every stage and collector that is in force.
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.routes.values()
    }

    /// The stage or collector of this name, as it is in force.
    pub fn route(&self, name: &str) -> Option<&Route> {
        self.routes.get(name)
    }

    /// Where `pipeline` differs from what is in force.
    pub fn dissent(&self, pipeline: &Pipeline) -> Vec<Dissent> {
        let own: Vec<_> = Route::all(pipeline).collect();
        let differing = own.iter().filter(|route| self.route(&route.name) != Some(route));
        let differing = differing.map(|route| match route.name.clone() {
            name if self.retired.contains(&name) => Dissent::Retired(name),
            name if self.former.contains(&route.id()) => Dissent::Outdated(name),
            name => Dissent::Unrecorded(name),
        });
        let unlisted = self.routes.keys().filter(|name| own.iter().all(|own| own.name != **name));
        differing.chain(unlisted.cloned().map(Dissent::Unlisted)).collect()
    }

    fn has_left_behind(&self, pipeline: &Pipeline) -> bool {
        let is_old = |dissent| matches!(dissent, Dissent::Retired(_) | Dissent::Outdated(_));
        self.dissent(pipeline).into_iter().any(is_old)
    }

    /// A stage of an old file whose outputs would now come out as results, past the rest of the pipeline.
    fn dead_end<'a>(&self, pipeline: &'a Pipeline, served: &[String]) -> Option<&'a Stage> {
        let results = pipeline.result_queues();
        pipeline.stages.iter().filter(|stage| served.contains(&stage.name)).find(|stage| {
            self.route(&stage.name).is_some_and(|route| route.output != stage.output)
                && !results.contains(&stage.output.as_str())
                && self.routes().all(|route| !route.inputs.contains(&stage.output))
        })
    }

    fn adopt(&mut self, pipeline: &Pipeline) {
        for route in Route::all(pipeline) {
            let id = route.id();
            self.retired.remove(&route.name);
            self.former.extend(self.routes.insert(route.name.clone(), route).map(|old| old.id()));
            self.former.remove(&id);
        }
    }

    fn retire(&mut self, name: &str) {
        if let Some(route) = self.routes.remove(name) {
            self.former.insert(route.id());
            self.retired.insert(route.name);
        }
    }
}

impl Ledger {
    /// What is in force. Unlike a [`Topology`](crate::Topology), the answer cannot be out of date.
    pub async fn wiring(&self) -> Result<Wiring> {
        Ok(self.get(&Key::sole(Kind::Route)).await?.map(|stored| stored.record).unwrap_or_default())
    }

    /// Where this process's file differs from the routes and the `[delivery]` that are in force.
    pub async fn drift(&self) -> Result<Vec<String>> {
        let routes = self.wiring().await?.dissent(self.file());
        let settings = self.get::<delivery::Settings>(&delivery::key()).await?;
        let settings = settings
            .and_then(|stored| delivery::drift(&self.file().delivery, &stored.record.in_force));
        Ok(routes.iter().map(Dissent::to_string).chain(settings).collect())
    }

    /// Puts this process's file in force if it is the first, or if it serves and is not an old one.
    pub(crate) async fn record_file(&self, opening: &Opening) -> Result<()> {
        let (pipeline, serves) = (self.file(), !opening.serves.is_empty());
        let open = self.get::<()>(&Key::sole(Kind::Open)).await?.is_some();
        let before = self.wiring().await?;
        let authority = if opening.alone {
            Some(Authority::Adopt)
        } else if serves && !before.has_left_behind(pipeline) {
            Some(Authority::Serve)
        } else {
            // The first release left no record of its settings, and a draft must not make one.
            (serves || before == Wiring::default()).then_some(Authority::Seed)
        };
        // Without a file, each process has the settings of its own variables.
        if let Some(authority) = authority.filter(|_| !open) {
            delivery::record(self, authority).await?;
        }
        let step = |wiring: &mut Wiring| {
            if opening.alone {
                *wiring = Wiring::default();
            }
            // Without a file there is nothing to be left lying about: settings are given on purpose.
            if *wiring == Wiring::default() || serves && (open || !wiring.has_left_behind(pipeline))
            {
                wiring.adopt(pipeline);
            }
        };
        let wiring = self.rewire(step).await?;
        match wiring.dead_end(pipeline, &opening.serves) {
            Some(Stage { name, output, .. }) => Err(Error::Unusable(format!(
                "`{name}` would write to `{output}`, which nothing reads any more: update this pipeline file, or run `proofmill adopt`"
            ))),
            None => Ok(()),
        }
    }

    /// Puts this process's file in force, even if it is an old one or shortens a retention.
    pub async fn adopt_file(&self) -> Result<()> {
        self.rewire(|wiring| wiring.adopt(self.file())).await?;
        delivery::record(self, Authority::Adopt).await
    }

    /// Sends no more messages to a stage or a collector. Says whether it was ever on record.
    pub async fn retire_reader(&self, name: &str) -> Result<bool> {
        self.delete(&Key::named(Kind::Settings, name)).await?;
        Ok(self.rewire(|wiring| wiring.retire(name)).await?.retired.contains(name))
    }

    /// The keys of the messages that a stage or a collector has yet to finish with.
    pub async fn backlog(&self, name: &str) -> Result<Vec<Key>> {
        let waiting = [Kind::Task, Kind::Input].map(|kind| Filter::reader(kind, name));
        crate::scan(self.watch(waiting.to_vec()), |entry| Ok(Some(entry.key))).await
    }

    /// Drops a reader's [backlog](Self::backlog), and gives the number of messages dropped.
    pub async fn drop_backlog(&self, name: &str) -> Result<usize> {
        let mut dropped = 0;
        for key in self.backlog(name).await? {
            dropped += usize::from(self.discard(&key, Ending::Dropped).await?);
        }
        Ok(dropped)
    }

    /// Applies `step` until that holds. It must change nothing the second time.
    async fn rewire(&self, step: impl Fn(&mut Wiring)) -> Result<Wiring> {
        let changed = |stored: Option<&Wiring>| {
            let mut wiring = stored.cloned().unwrap_or_default();
            step(&mut wiring);
            wiring
        };
        self.modify(&Key::sole(Kind::Route), changed).await
    }
}
