//! A host as its own pipeline file describes it. The scheduler knows a stage from these alone.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use proofmill_pipeline::file::{Classes, Pipeline, Redundancy, Stage};
use proofmill_store::{Key, NONE};
use serde::{Deserialize, Serialize};

use crate::host_info::HostInfo;
use crate::slots::{ResourceRequest, Slots};

/// A host's lanes, and its slots.
#[derive(Default)]
pub struct HostModel {
    /// A lane keeps its place.
    pub lanes: Vec<HostLane>,
    /// What the lanes' tasks have been given.
    pub slots: Slots,
}

/// The tasks of one stage and class, which the host's hardware fits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostLane {
    /// The stage.
    pub stage: String,
    /// The class that its tasks name, or [`NONE`].
    pub name: String,
    /// Whether the host takes its tasks at present.
    pub open: bool,
    /// Whether it does not, but is getting ready to.
    pub coming: bool,
    /// Whether a successor of one of its tasks could have the best claim to that task's slot.
    pub goes_on_here: bool,
    pub(crate) rules: StageRules,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StageRules {
    pub output: String,
    pub max_in_flight: Option<NonZeroU32>,
    pub copies: u32,
    pub accept: u32,
    pub hedge_after: Option<Duration>,
}

/// A [`HostModel`] without its slots, which is the part that seldom changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostSpec {
    host: HostInfo,
    lanes: Vec<(HostLane, ResourceRequest)>,
}

impl HostModel {
    /// Adds a lane for each stage and class that the hardware has come to fit. They start closed.
    ///
    /// `resident` gives equal names to stages that can share a resident prover.
    pub fn add_lanes(
        &mut self,
        pipeline: &Pipeline,
        classes: &Classes,
        resident: impl Fn(&Stage) -> Option<String>,
    ) {
        let Self { lanes, slots: Slots { host, requests, .. } } = self;
        for stage in pipeline.stages.iter().filter(|stage| host.stages.contains(&stage.name)) {
            for name in std::iter::once(NONE).chain(classes.keys().map(String::as_str)) {
                let Some(class) = classes.get(class_name(stage, name)) else { continue };
                let is_known = lanes.iter().any(|it| it.stage == stage.name && it.name == name);
                if !is_known && host.never_fits(stage, class).is_none() {
                    lanes.push(HostLane::new(stage, name));
                    requests.push(ResourceRequest::new(stage, class, resident(stage)));
                    host.classes.insert(class_name(stage, name).to_owned(), class.clone());
                }
            }
        }
        for index in 0..lanes.len() {
            let (output, on_gpu) = (&lanes[index].rules.output, requests[index].class.gpus > 0);
            let competes = |(next, request): (&HostLane, &ResourceRequest)| {
                let Some(stage) = pipeline.stage(&next.stage) else { return false };
                stage.inputs.contains(output)
                    && (next.name == NONE || stage.hardware_field.is_some())
                    && ((request.class.gpus > 0) == on_gpu
                        || request.memory > 0
                        || request.millicores > 0)
            };
            lanes[index].goes_on_here = lanes.iter().zip(&*requests).any(competes);
        }
    }

    /// Opens the lanes whose stages are ready and whose GPUs are healthy, and gives them by stage.
    pub fn open_lanes(
        &mut self,
        pipeline: &Pipeline,
        is_ready: impl Fn(&str) -> bool,
    ) -> BTreeMap<String, Vec<String>> {
        let (host, mut open) = (&self.slots.host, BTreeMap::<_, Vec<_>>::new());
        for lane in &mut self.lanes {
            lane.open = is_ready(&lane.stage)
                && pipeline.stage(&lane.stage).is_some_and(|stage| {
                    let class = host.classes.get(class_name(stage, &lane.name));
                    class.is_some_and(|class| host.why_unschedulable(stage, class).is_none())
                });
            if lane.open {
                open.entry(lane.stage.clone()).or_default().push(lane.name.clone());
            }
        }
        open
    }

    /// The place of a task's lane.
    pub fn lane_of(&self, task: &Key) -> Option<usize> {
        self.lanes.iter().position(|lane| lane.stage == task.reader && lane.name == task.lane)
    }

    /// All but its slots.
    pub fn spec(&self) -> HostSpec {
        let lanes = self.lanes.iter().cloned().zip(self.slots.requests.iter().cloned());
        HostSpec { host: self.slots.host.clone(), lanes: lanes.collect() }
    }
}

impl From<HostInfo> for HostModel {
    fn from(host: HostInfo) -> Self {
        HostSpec { host, lanes: Vec::new() }.into()
    }
}

impl From<HostSpec> for HostModel {
    fn from(HostSpec { host, lanes }: HostSpec) -> Self {
        let mut model = Self::default();
        (model.lanes, model.slots.requests) = lanes.into_iter().unzip();
        model.slots.host = host;
        model
    }
}

impl HostLane {
    fn new(stage: &Stage, name: &str) -> Self {
        let Redundancy { copies, accept, hedge_after } = stage.redundancy;
        let (output, max_in_flight) = (stage.output.clone(), stage.max_in_flight);
        let rules = StageRules { output, max_in_flight, copies, accept, hedge_after };
        let (stage, name) = (stage.name.clone(), name.to_owned());
        Self { stage, name, open: false, coming: false, goes_on_here: false, rules }
    }
}

fn class_name<'a>(stage: &'a Stage, lane: &'a str) -> &'a str {
    if lane == NONE { &stage.hardware } else { lane }
}
