//! Which tasks this host watches, which it offers to run, and which of them are in line.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use proofmill_ledger::membership::Offer;
use proofmill_pipeline::file::{Class, Classes, Pipeline, Stage};
use proofmill_pipeline::task::{Id, Priority};
use proofmill_store::{Filter, Key, Kind, NONE};

use crate::host_info::HostInfo;
use crate::slots::ResourceRequest;

/// A task's place in line. The least goes first.
pub(super) type OrderKey = (Priority, Id);

/// The tasks of one stage and class. They all need the same.
pub(super) struct Lane {
    pub stage: usize,
    pub name: String,
    /// `None` for a lane that is only counted, for the stage's `max_in_flight`.
    pub request: Option<Arc<ResourceRequest>>,
    pub claimable: BTreeSet<OrderKey>,
    pub running: usize,
}

pub(super) struct Lanes {
    pub pipeline: Arc<Pipeline>,
    classes: Classes,
    pub all: Vec<Lane>,
}

impl Lanes {
    pub(super) fn new(pipeline: Arc<Pipeline>, classes: Classes) -> Self {
        Self { pipeline, classes, all: Vec::new() }
    }

    /// Only the tasks that this host could run.
    pub(super) fn filters(&self) -> Vec<Filter> {
        let mut filters = Vec::new();
        for lane in &self.all {
            let filter = match self.stage(lane) {
                Stage { name, max_in_flight: Some(_), .. } => Filter::reader(Kind::Task, name),
                Stage { name, .. } => Filter::lane(name, &lane.name),
            };
            filters.extend((!filters.contains(&filter)).then_some(filter));
        }
        filters
    }

    /// What `host` can take at present.
    pub(super) fn offer(&self, host: &HostInfo) -> Offer {
        let mut lanes = BTreeMap::<_, Vec<_>>::new();
        for lane in &self.all {
            let stage = self.stage(lane);
            let class = self.classes.get(class_name(stage, &lane.name));
            if class.is_some_and(|class| host.why_unschedulable(stage, class).is_none()) {
                lanes.entry(stage.name.clone()).or_default().push(lane.name.clone());
            }
        }
        Offer { lanes, advert: serde_json::json!(host) }
    }

    /// Opens a lane for each stage and class that the hardware fits. Says whether any is new.
    pub(super) fn open(&mut self, host: &mut HostInfo) -> bool {
        let (pipeline, mut opened) = (self.pipeline.clone(), false);
        let names: Vec<_> =
            std::iter::once(NONE.to_owned()).chain(self.classes.keys().cloned()).collect();
        for (index, stage) in pipeline.stages.iter().enumerate() {
            let serves = host.stages.contains(&stage.name);
            for name in &names {
                let fits = |class: &&Class| serves && host.never_fits(stage, class).is_none();
                let class = self.classes.get(class_name(stage, name)).filter(fits);
                let Some(class) = class.cloned() else { continue };
                let (lane, request) =
                    (self.index(index, name), ResourceRequest::new(stage, &class));
                opened |= self.all[lane].request.replace(Arc::new(request)).is_none();
                host.classes.insert(class_name(stage, name).to_owned(), class);
            }
        }
        opened
    }

    pub(super) fn index(&mut self, stage: usize, name: &str) -> usize {
        let known = self.all.iter().position(|lane| lane.stage == stage && lane.name == name);
        known.unwrap_or_else(|| {
            let (request, claimable, running) = Default::default();
            self.all.push(Lane { stage, name: name.to_owned(), request, claimable, running });
            self.all.len() - 1
        })
    }

    pub(super) fn stage(&self, lane: &Lane) -> &Stage {
        &self.pipeline.stages[lane.stage]
    }

    pub(super) fn key(&self, lane: usize, id: Id) -> Key {
        let lane = &self.all[lane];
        Key { lane: lane.name.clone(), ..Key::of(Kind::Task, &self.stage(lane).name, id) }
    }

    /// Whether this host also runs a stage that reads the outputs of `stage`.
    pub(super) fn goes_on_here(&self, stage: usize) -> bool {
        let output = &self.pipeline.stages[stage].output;
        self.all.iter().any(|next| self.stage(next).inputs.contains(output))
    }
}

fn class_name<'a>(stage: &'a Stage, lane: &'a str) -> &'a str {
    if lane == NONE { &stage.hardware } else { lane }
}
