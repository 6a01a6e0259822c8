//! What a task asks for, and what it is given.

use proofmill_pipeline::file::{Class, Stage};
use serde::{Deserialize, Serialize};

use crate::host_info::{millicores, with_budget};

/// A grant of resources. A resident prover keeps its slot from task to task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlotId(pub(super) u64);

/// What each task of one stage and class takes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ResourceRequest {
    pub class: Class,
    pub vram: Option<u64>,
    pub memory: u64,
    pub millicores: u64,
    /// Equal for stages that can share a resident prover.
    pub resident: Option<String>,
}

impl ResourceRequest {
    pub(crate) fn new(stage: &Stage, class: &Class, resident: Option<String>) -> Self {
        let (class, millicores) = (with_budget(stage, class), millicores(stage));
        Self { class, vram: stage.vram, memory: stage.memory.unwrap_or(0), millicores, resident }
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

/// One slot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Allocation {
    /// The place of its request among the host's.
    pub(super) request: usize,
    /// Places in the host's list of devices, ascending.
    pub(super) devices: Vec<usize>,
    pub(super) occupancy: Occupancy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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
}
