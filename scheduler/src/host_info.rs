//! What a host has, as it tells the fleet, and whether that is enough for a task.

use std::cmp::Reverse;
use std::fmt;

use proofmill_hwprofiles::{Gpu, Health, Shortfall, fits, shortfall};
use proofmill_pipeline::file::{Class, Classes, Stage, format_size};
use serde::{Deserialize, Serialize};

/// A host's hardware and settings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostInfo {
    /// The stages that it serves.
    pub stages: Vec<String>,
    /// The classes that it knows and could run, if all its GPUs were healthy.
    pub classes: Classes,
    /// Its tags.
    pub tags: Vec<String>,
    /// Its GPUs and MIG slices.
    pub devices: Vec<Device>,
    /// The cores that it may promise.
    pub cores: u32,
    /// The bytes of memory that it may promise.
    pub memory: u64,
    /// The most tasks without a GPU that it runs at once.
    pub slots: u32,
    /// The most tasks on one GPU. If not set, only tasks with a `vram` budget share one.
    pub slots_per_gpu: Option<u32>,
    /// Whether it has stopped taking work.
    pub draining: bool,
}

/// A GPU and its health.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    /// The GPU.
    pub gpu: Gpu,
    /// Its health.
    pub health: Health,
}

/// Why a host cannot run a task. Of several, the least is the nearest miss.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unschedulable {
    /// It is draining.
    Draining,
    /// The GPUs that would do are not healthy, for this reason.
    Unwell(String),
    /// It does not serve the stage.
    Unserved,
    /// The task takes no GPU, and it has no slot for such.
    NoCpuSlots,
    /// It has too little memory: the bytes needed, and those it has.
    Memory(u64, Reverse<u64>),
    /// It has too few cores: the thousandths needed, and the cores it has.
    Cores(u64, Reverse<u32>),
    /// Its GPUs or its tags fall short.
    Hardware(Shortfall),
}

impl HostInfo {
    /// Why this host cannot start a task of `stage` in `class`, even with every slot free.
    pub fn why_unschedulable(&self, stage: &Stage, class: &Class) -> Option<Unschedulable> {
        if let Some(reason) = self.never_fits(stage, class) {
            return Some(reason);
        }
        if !self.stages.contains(&stage.name) {
            return Some(Unschedulable::Unserved);
        }
        let class = with_budget(stage, class);
        let healthy = self.devices.iter().filter(|device| device.health == Health::Well);
        if shortfall(&class, &self.tags, healthy.map(|device| &device.gpu)).is_some() {
            let mut fitting = self.devices.iter().filter(|device| fits(&class, &device.gpu));
            return fitting.find_map(|Device { gpu, health }| match health {
                Health::Paused(reason) | Health::SetAside(reason) => {
                    Some(Unschedulable::Unwell(format!("{}: {reason}", gpu.uuid)))
                }
                Health::Well => None,
            });
        }
        self.draining.then_some(Unschedulable::Draining)
    }

    /// Why this host's hardware could never run a task of `stage` in `class`.
    pub fn never_fits(&self, stage: &Stage, class: &Class) -> Option<Unschedulable> {
        let gpus = self.devices.iter().map(|device| &device.gpu);
        let (memory, cores) = (stage.memory.unwrap_or(0), millicores(stage));
        if let Some(shortfall) = shortfall(&with_budget(stage, class), &self.tags, gpus) {
            Some(Unschedulable::Hardware(shortfall))
        } else if cores > u64::from(self.cores) * 1000 {
            Some(Unschedulable::Cores(cores, Reverse(self.cores)))
        } else if memory > self.memory {
            Some(Unschedulable::Memory(memory, Reverse(self.memory)))
        } else {
            (class.gpus == 0 && self.slots == 0).then_some(Unschedulable::NoCpuSlots)
        }
    }
}

/// A GPU must have room for the stage's `vram`, whatever the class asks.
pub(crate) fn with_budget(stage: &Stage, class: &Class) -> Class {
    Class { min_vram: class.min_vram.max(stage.vram.filter(|_| class.gpus > 0)), ..class.clone() }
}

pub(crate) fn millicores(stage: &Stage) -> u64 {
    (stage.cpus.unwrap_or(0.0) * 1000.0).round() as u64
}

impl fmt::Display for Unschedulable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Draining => f.write_str("the host that fits is draining"),
            Self::Unwell(reason) => write!(f, "the GPU that fits is not healthy ({reason})"),
            Self::Memory(needed, Reverse(has)) => {
                let (needed, has) = (format_size(*needed), format_size(*has));
                write!(f, "needs {needed} of memory; the largest host has {has}")
            }
            Self::Cores(needed, Reverse(has)) => {
                write!(f, "needs {} cores; the largest host has {has}", *needed as f64 / 1000.0)
            }
            Self::NoCpuSlots => f.write_str("needs a CPU slot; the nearest host has --slots 0"),
            Self::Hardware(shortfall) => shortfall.fmt(f),
            Self::Unserved => f.write_str("no host that fits serves this stage"),
        }
    }
}
