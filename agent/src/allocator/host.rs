//! This host's hardware and stages, and what of them it offers at present.

use std::collections::BTreeMap;
use std::sync::Arc;

use proofmill_hwprofiles::{Gpu, Health};
use proofmill_ledger::membership::Offer;
use proofmill_pipeline::file::{Classes, Pipeline, Stage};
use proofmill_provers::WorkerId;
use proofmill_scheduler::{Device, Grant, HostInfo, HostModel};
use tokio::time::Instant;

use super::readiness::{IN_ADVERT, Readiness};

const SETTING_UP: &str = "it is running the stage's setup";

/// Says whether this host has yet to run a stage's `setup`.
pub(super) type NeedsSetup = Box<dyn Fn(&Stage) -> bool + Send + Sync>;

pub(super) struct LocalHost {
    pipeline: Arc<Pipeline>,
    classes: Classes,
    needs_setup: NeedsSetup,
    pub model: HostModel,
    pub readiness: Readiness,
}

impl LocalHost {
    pub(super) fn new(
        pipeline: Arc<Pipeline>,
        classes: Classes,
        info: HostInfo,
        needs_setup: NeedsSetup,
    ) -> Self {
        let mut host = Self {
            pipeline,
            classes,
            needs_setup,
            model: info.into(),
            readiness: Readiness::default(),
        };
        host.add_lanes();
        host
    }

    /// A lane's stage, and its place in the pipeline.
    pub(super) fn stage_of(&self, lane: usize) -> Option<(usize, &Stage)> {
        let name = &self.model.lanes.get(lane)?.stage;
        self.pipeline.stages.iter().enumerate().find(|(_, stage)| stage.name == *name)
    }

    /// Says whether the lane's stage has yet to be set up, and if so has that done.
    pub(super) fn demand_setup(&mut self, lane: usize, now: Instant) -> bool {
        let Some((stage, _)) = self.stage_of(lane).filter(|(_, stage)| (self.needs_setup)(stage))
        else {
            return false;
        };
        self.readiness.demand(stage, lane, SETTING_UP.to_owned(), now);
        true
    }

    /// After each failure it begins at the next GPU, or one bad card would disable them all.
    pub(super) fn place_preparation(&mut self, lane: usize, failures: u32) -> Option<Grant> {
        let slots = &mut self.model.slots;
        let count = slots.host.devices.len().max(1);
        let turn = |device| (device + count - failures as usize % count) % count;
        (1..=count).find_map(|width| slots.place(lane, &|device| turn(device) < width))
    }

    pub(super) fn on_prepared(&mut self, index: usize, result: Result<(), String>, now: Instant) {
        let Pipeline { stages, delivery, .. } = &*self.pipeline;
        let stage = &stages[index].name;
        match result {
            Ok(()) => {
                tracing::info!(stage, "this host is ready for the stage");
                self.readiness.succeeded(index);
            }
            Err(_) if self.model.slots.host.draining => self.readiness.set_due(index, Some(now)),
            Err(why) => {
                let in_setup = (self.needs_setup)(&stages[index]);
                if self.readiness.failed(index, &why, in_setup, delivery, now) {
                    tracing::error!(
                        stage,
                        "this host takes none of the stage's tasks, and keeps trying to get ready: {why}"
                    );
                }
            }
        }
    }

    pub(super) fn add_gpu(&mut self, gpu: Gpu) {
        self.model.slots.host.devices.push(Device { gpu, health: Health::Well });
        self.add_lanes();
    }

    pub(super) fn set_health(&mut self, uuid: &str, health: Health) {
        let device =
            self.model.slots.host.devices.iter_mut().find(|device| device.gpu.uuid == uuid);
        device.into_iter().for_each(|device| device.health = health.clone());
    }

    /// Opens the lanes that it can take now, and closes the others.
    pub(super) fn offer(&mut self) -> Offer {
        let stages = &self.pipeline.stages;
        let unready: BTreeMap<_, _> = self
            .readiness
            .unready()
            .map(|(stage, unready)| (&*stages[stage].name, unready))
            .collect();
        let lanes = self.model.open_lanes(&self.pipeline, |stage| !unready.contains_key(stage));
        for lane in &mut self.model.lanes {
            let is_trying = unready.get(&*lane.stage).is_some_and(|unready| !unready.lasting);
            lane.coming = is_trying && !self.model.slots.host.draining;
        }
        let mut advert = serde_json::json!(self.model.slots.host);
        advert[IN_ADVERT] = serde_json::json!(unready);
        Offer { lanes, advert }
    }

    fn add_lanes(&mut self) {
        // The first stage with the same prover stands for it.
        let resident = |stage: &Stage| {
            let id = WorkerId::of(stage)?;
            let first = self.pipeline.stages.iter().find(|other| WorkerId::of(other) == Some(id));
            first.map(|first| first.name.clone())
        };
        self.model.add_lanes(&self.pipeline, &self.classes, resident);
    }
}
