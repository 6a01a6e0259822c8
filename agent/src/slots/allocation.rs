//! What a task asks for, and what it is given.

use std::sync::Arc;

use proofmill_pipeline::file::{Class, Stage};
use proofmill_provers::WorkerId;

use crate::host_info::{millicores, with_budget};

/// A grant of resources. A resident prover keeps its slot from task to task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlotId(pub(super) u64);

/// What each task of one stage and class takes.
#[derive(Debug)]
pub(crate) struct ResourceRequest {
    pub class: Class,
    pub vram: Option<u64>,
    pub memory: u64,
    pub millicores: u64,
    pub worker: Option<WorkerId>,
}

impl ResourceRequest {
    pub(crate) fn new(stage: &Stage, class: &Class) -> Self {
        let (memory, worker) = (stage.memory.unwrap_or(0), WorkerId::of(stage));
        let (class, millicores) = (with_budget(stage, class), millicores(stage));
        Self { class, vram: stage.vram, memory, millicores, worker }
    }
}

/// What is in a slot that has no task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotState {
    /// Nothing.
    Nothing,
    /// A resident prover, ready for the next task.
    Warm,
    /// Processes that could not be killed.
    Stuck,
}

pub(super) struct Allocation {
    pub request: Arc<ResourceRequest>,
    /// Places in the host's list of devices, ascending.
    pub devices: Vec<usize>,
    pub occupancy: Occupancy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Occupancy {
    /// It has a task. `was_warm` is whether it had a resident prover before.
    Busy { was_warm: bool },
    /// An idle resident prover. It holds its GPUs and memory, but no cores.
    Warm,
    /// An idle prover that is being stopped.
    Leaving,
    /// Processes that outlast SIGKILL.
    Stuck,
}

impl Allocation {
    /// Whether it stays, whatever the scheduler wants.
    pub(super) fn is_fixed(&self) -> bool {
        matches!(self.occupancy, Occupancy::Busy { .. } | Occupancy::Stuck)
    }

    pub(super) fn is_warm_for(&self, request: &ResourceRequest) -> bool {
        self.occupancy == Occupancy::Warm
            && self.request.worker == request.worker
            && self.devices.len() == request.class.gpus as usize
    }
}
