//! The record of who reads which queue and by which rules.
//!
//! It is one record, so that a change to several routes is never seen in part.

use std::collections::{BTreeMap, BTreeSet};

use proofmill_pipeline::file::{Pipeline, Stage};
use proofmill_pipeline::task::Id;
use proofmill_store::{Kind, Record, Records, Result};
use serde::{Deserialize, Serialize};

use super::route::{Reader, Route};

/// The routes that are in force, and those that once were.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoutingTable {
    routes: BTreeMap<String, Route>,
    /// The routes that were replaced or forgotten. A file that has one of them is an old file.
    former: BTreeSet<Id>,
    /// The names that were forgotten.
    retired: BTreeSet<String>,
}

/// How a pipeline file differs from the record, about one stage or collector.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigDrift {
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

impl Record for RoutingTable {
    const KIND: Kind = Kind::Route;
}

impl RoutingTable {
    pub(crate) async fn read(records: &Records) -> Result<Self> {
        Ok(records.read(&Self::sole()).await?.unwrap_or_default())
    }

    /// Every stage and collector that is in force.
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.routes.values()
    }

    /// The stage or collector of this name, as it is in force.
    pub fn route(&self, name: &str) -> Option<&Route> {
        self.routes.get(name)
    }

    /// Those that read `queue`. A queue with none is a result queue.
    pub fn readers(&self, queue: &str) -> impl Iterator<Item = &Route> {
        self.routes().filter(move |route| route.inputs.iter().any(|input| input == queue))
    }

    /// How many blocks after the oldest may be needed before the oldest can leave the pipeline.
    pub(crate) fn reach(&self) -> u64 {
        let reaches = self.routes().map(|route| match route.reader {
            Reader::Collector { reach, .. } => reach,
            Reader::Stage { .. } => 0,
        });
        reaches.sum()
    }

    pub(crate) fn is_retired(&self, name: &str) -> bool {
        self.retired.contains(name)
    }

    /// Where `pipeline` differs from what is in force.
    pub fn drift(&self, pipeline: &Pipeline) -> Vec<ConfigDrift> {
        let own: Vec<_> = Route::all(pipeline).collect();
        let differing = own.iter().filter(|route| self.route(&route.name) != Some(route));
        let differing = differing.map(|route| match route.name.clone() {
            name if self.retired.contains(&name) => ConfigDrift::Retired(name),
            name if self.former.contains(&route.id()) => ConfigDrift::Outdated(name),
            name => ConfigDrift::Unrecorded(name),
        });
        let unlisted = self.routes.keys().filter(|name| own.iter().all(|own| own.name != **name));
        differing.chain(unlisted.cloned().map(ConfigDrift::Unlisted)).collect()
    }

    pub(crate) fn has_left_behind(&self, pipeline: &Pipeline) -> bool {
        let is_old = |drift| matches!(drift, ConfigDrift::Retired(_) | ConfigDrift::Outdated(_));
        self.drift(pipeline).into_iter().any(is_old)
    }

    /// A stage of an old file whose outputs would now come out as results, past the rest of the pipeline.
    pub(crate) fn dead_end<'a>(
        &self,
        pipeline: &'a Pipeline,
        served: &[String],
    ) -> Option<&'a Stage> {
        let results = pipeline.result_queues();
        pipeline.stages.iter().filter(|stage| served.contains(&stage.name)).find(|stage| {
            self.route(&stage.name).is_some_and(|route| route.output != stage.output)
                && !results.contains(&stage.output.as_str())
                && self.readers(&stage.output).next().is_none()
        })
    }

    pub(crate) fn adopt(&mut self, pipeline: &Pipeline) {
        for route in Route::all(pipeline) {
            let id = route.id();
            self.retired.remove(&route.name);
            self.former.extend(self.routes.insert(route.name.clone(), route).map(|old| old.id()));
            self.former.remove(&id);
        }
    }

    pub(crate) fn retire(&mut self, name: &str) {
        if let Some(route) = self.routes.remove(name) {
            self.former.insert(route.id());
            self.retired.insert(route.name);
        }
    }
}
