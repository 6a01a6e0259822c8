//! The scheduler's copy of one host.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use proofmill_hwprofiles::{Health, fits};
use proofmill_pipeline::task::Id;

use crate::host_model::HostModel;
use crate::lanes::Lanes;
use crate::protocol::FailingWorker;

pub(crate) struct Host {
    pub name: String,
    pub model: HostModel,
    pub spec_version: u64,
    /// For each of the scheduler's lanes that is open here, its place among the host's.
    pub lanes: BTreeMap<usize, usize>,
    /// The lanes that it is getting ready for.
    pub coming: BTreeSet<usize>,
    /// The tasks on which it has had a fault of its own of late.
    pub faulted: Vec<Id>,
    pub failing: Vec<FailingWorker>,
    pub last_report: u64,
    pub reported_at: Instant,
    /// Whether it has left an assignment unconfirmed since its last report.
    pub silent: bool,
    /// When its jobs were last compared with the ledger.
    pub audited_at: Instant,
}

impl Host {
    pub(crate) fn new(name: String, model: HostModel, lanes: &mut Lanes, now: Instant) -> Self {
        let coming = model.lanes.iter().filter(|lane| lane.coming);
        let coming = coming.map(|lane| lanes.open(&lane.stage, &lane.name)).collect();
        let open = model.lanes.iter().enumerate().filter(|(_, lane)| lane.open);
        let lanes = open.map(|(own, lane)| (lanes.open(&lane.stage, &lane.name), own)).collect();
        Self {
            name,
            model,
            spec_version: 0,
            lanes,
            coming,
            faulted: Vec::new(),
            failing: Vec::new(),
            last_report: 0,
            reported_at: now,
            silent: false,
            audited_at: now,
        }
    }

    pub(crate) fn uuid(&self, device: usize) -> &str {
        &self.model.slots.host.devices[device].gpu.uuid
    }

    /// The GPUs of its workers for a lane. A lane that takes none has one worker.
    pub(crate) fn workers(&self, lane: usize) -> impl Iterator<Item = Option<&str>> {
        let slots = &self.model.slots;
        self.lanes.get(&lane).into_iter().flat_map(move |&own| {
            let class = &slots.requests[own].class;
            let devices = slots.host.devices.iter();
            let able = devices.filter(|it| it.health == Health::Well && fits(class, &it.gpu));
            able.map(|device| Some(&*device.gpu.uuid)).chain((class.gpus == 0).then_some(None))
        })
    }

    pub(crate) fn workers_per_task(&self, lane: usize) -> usize {
        let gpus = self.lanes.get(&lane).map(|&own| self.model.slots.requests[own].class.gpus);
        gpus.unwrap_or(0).max(1) as usize
    }

    pub(crate) fn failing(&self, stage: &str, gpu: Option<&str>) -> Option<&FailingWorker> {
        self.failing.iter().find(|failing| failing.worker.is(stage, gpu))
    }

    pub(crate) fn occupy(&mut self, lane: usize, devices: &[usize]) {
        let Some(&own) = self.lanes.get(&lane) else { return };
        self.model.slots.grant(own, devices.to_vec());
    }
}
