//! Finding room for one task.

use std::collections::{BTreeMap, BTreeSet};

use proofmill_hwprofiles::{Health, fits};

use super::allocation::{Allocation, Occupancy, ResourceRequest, SlotId};
use crate::host_info::{Device, HostInfo};

/// What earlier tasks in line are waiting for. Later ones leave it alone, so that none starves.
#[derive(Default)]
pub(crate) struct Reserved {
    devices: BTreeSet<usize>,
    pub memory: u64,
    pub millicores: u64,
}

impl Reserved {
    /// All of it, and not only what is lacking, lest others take its cores and its memory by turns.
    pub(super) fn add(&mut self, request: &ResourceRequest, devices: Vec<usize>) {
        self.devices.extend(devices);
        self.memory = self.memory.saturating_add(request.memory);
        self.millicores += request.millicores;
    }
}

/// How well a GPU suits a task. The least is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    failed_here: bool,
    readiness: Readiness,
    memory: u64,
    allocations: usize,
    device: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Readiness {
    /// The task's own prover is waiting on it.
    Warm,
    Free,
    BeingVacated,
    HeldByIdleProver,
    Busy,
}

pub(super) struct Search<'a> {
    pub host: &'a HostInfo,
    pub allocations: &'a BTreeMap<SlotId, Allocation>,
}

impl Search<'_> {
    /// The best GPUs that no task is using up, on one NUMA node if possible.
    pub(super) fn choose(
        &self,
        request: &ResourceRequest,
        avoid: &[String],
        reserved: &mut Reserved,
    ) -> Option<Vec<usize>> {
        let wanted = request.class.gpus as usize;
        let usable = (0..self.host.devices.len()).filter(|device| {
            let Device { gpu, health } = &self.host.devices[*device];
            *health == Health::Well
                && fits(&request.class, gpu)
                && !reserved.devices.contains(device)
        });
        let mut ranks: Vec<_> = usable.map(|device| self.rank(request, avoid, device)).collect();
        ranks.sort_by_key(|rank| (rank.readiness == Readiness::Busy, *rank));
        let best = ranks.get(..wanted)?;
        if best.iter().any(|rank| rank.readiness == Readiness::Busy) {
            reserved.devices.extend(best.iter().map(|rank| rank.device));
            return None;
        }

        let node = |rank: &Rank| self.host.devices[rank.device].gpu.numa_node;
        let free = || ranks.iter().filter(|rank| rank.readiness != Readiness::Busy);
        let beside = |first| free().filter(move |rank| node(rank) == node(first)).take(wanted);
        let on_one_node = free().map(beside).map(Vec::from_iter).find(|it| it.len() == wanted);
        let chosen = on_one_node.unwrap_or_else(|| best.iter().collect());
        let mut devices: Vec<_> = chosen.iter().map(|rank| rank.device).collect();
        devices.sort();
        Some(devices)
    }

    fn rank(&self, request: &ResourceRequest, avoid: &[String], device: usize) -> Rank {
        let allocations = || self.allocations.values().filter(|it| it.devices.contains(&device));
        let has_room = |stays: fn(&Allocation) -> bool| {
            self.has_room(request, device, allocations().filter(|it| stays(it)))
        };
        let readiness = if !has_room(Allocation::is_fixed) {
            Readiness::Busy
        } else if allocations().any(|it| it.is_warm_for(request)) {
            Readiness::Warm
        } else if has_room(|_| true) {
            Readiness::Free
        } else if has_room(|it| it.occupancy != Occupancy::Leaving) {
            Readiness::BeingVacated
        } else {
            Readiness::HeldByIdleProver
        };
        let gpu = &self.host.devices[device].gpu;
        let (failed_here, memory) = (avoid.contains(&gpu.uuid), gpu.memory.unwrap_or(u64::MAX));
        Rank { failed_here, readiness, memory, allocations: allocations().count(), device }
    }

    /// Whether a GPU can take `request` beside `others`.
    fn has_room<'a>(
        &self,
        request: &'a ResourceRequest,
        device: usize,
        others: impl Iterator<Item = &'a Allocation>,
    ) -> bool {
        let requests: Vec<_> = others.map(|it| &*it.request).chain([request]).collect();
        let (limit, memory) =
            (self.host.slots_per_gpu.map(u64::from), self.host.devices[device].gpu.memory);
        let within_limit = match limit {
            Some(limit) => requests.len() as u64 <= limit,
            None => requests.iter().all(|request| request.vram.is_some()),
        };
        // A task with no budget counts as an equal part of the GPU.
        let fit = |memory: u64| {
            let budgets = requests.iter().map(|it| it.vram.unwrap_or(memory / limit.unwrap_or(1)));
            budgets.sum::<u64>() <= memory
        };
        requests.len() == 1 || (within_limit && memory.is_none_or(fit))
    }

    /// The idle provers that must be gone before `request` has its GPUs and memory: as few as will do.
    pub(super) fn in_the_way(
        &self,
        request: &ResourceRequest,
        devices: &[usize],
        reused: Option<SlotId>,
    ) -> Vec<SlotId> {
        let mut staying: Vec<_> =
            self.allocations.iter().filter(|&(&slot, _)| Some(slot) != reused).collect();
        staying.sort_by_key(|(_, allocation)| allocation.occupancy != Occupancy::Leaving);
        let mut going = Vec::new();
        loop {
            let all = || staying.iter().map(|&(_, it)| it);
            let on = |device| all().filter(move |it| it.devices.contains(&device));
            let crowded =
                devices.iter().find(|&&device| !self.has_room(request, device, on(device)));
            let memory = request.memory + all().map(|it| it.request.memory).sum::<u64>();
            let helps = |allocation: &Allocation| match crowded {
                Some(device) => allocation.devices.contains(device),
                None => memory > self.host.memory && allocation.request.memory > 0,
            };
            match staying.iter().position(|(_, it)| !it.is_fixed() && helps(it)) {
                Some(index) => going.push(*staying.remove(index).0),
                None => return going,
            }
        }
    }
}
