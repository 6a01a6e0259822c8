//! Finding room for one task on one host.

use std::collections::{BTreeMap, BTreeSet};

use proofmill_hwprofiles::{Health, fits};

use super::allocation::{Allocation, Occupancy, ResourceRequest, SlotId};
use crate::host_info::{Device, HostInfo};

/// What earlier tasks in line are waiting for. Later ones leave it alone, so that none starves.
#[derive(Default)]
pub(crate) struct Reserved {
    devices: BTreeSet<usize>,
    memory: u64,
    millicores: u64,
}

impl Reserved {
    pub(crate) fn is_empty(&self) -> bool {
        self.devices.is_empty() && self.memory == 0 && self.millicores == 0
    }

    /// All of it, and not only what is lacking, lest others take its cores and its memory by turns.
    fn add(&mut self, request: &ResourceRequest, devices: Vec<usize>) {
        self.devices.extend(devices);
        self.memory = self.memory.saturating_add(request.memory);
        self.millicores = self.millicores.saturating_add(request.millicores);
    }
}

/// Where on a host a task can start.
pub(crate) struct Room {
    pub devices: Vec<usize>,
    pub fit: Fit,
}

/// How well a GPU, or a host, suits a task. The least is the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fit {
    readiness: Readiness,
    gpu_memory: u64,
    load: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    pub requests: &'a [ResourceRequest],
    pub allocations: &'a BTreeMap<SlotId, Allocation>,
    pub request: &'a ResourceRequest,
}

impl Search<'_> {
    pub(super) fn room(
        &self,
        usable: &dyn Fn(usize) -> bool,
        reserved: &mut Reserved,
    ) -> Option<Room> {
        let (request, chosen) = (self.request, self.choose(usable, reserved)?);
        let fixed = || self.allocations.values().filter(|it| it.is_fixed());
        let busy = || fixed().filter(|it| it.occupancy != Occupancy::Stuck);
        let HostInfo { memory, cores, slots, .. } = *self.host;
        if chosen.is_empty() && busy().filter(|it| it.devices.is_empty()).count() >= slots as usize
        {
            return None;
        }
        let mut devices: Vec<_> = chosen.iter().map(|&(_, device)| device).collect();
        devices.sort();
        let memory_left = fixed().fold(memory, |left, it| left.saturating_sub(self.of(it).memory));
        let cores_left = busy()
            .fold(u64::from(cores) * 1000, |left, it| left.saturating_sub(self.of(it).millicores));
        if request.memory > memory_left.saturating_sub(reserved.memory)
            || request.millicores > cores_left.saturating_sub(reserved.millicores)
        {
            reserved.add(request, devices);
            return None;
        }
        let (readiness, gpu_memory) = match chosen.iter().map(|&(fit, _)| fit).max() {
            Some(Fit { readiness, gpu_memory, .. }) => (readiness, gpu_memory),
            None if self.allocations.values().any(|it| self.is_warm(it)) => (Readiness::Warm, 0),
            None => (Readiness::Free, 0),
        };
        Some(Room { devices, fit: Fit { readiness, gpu_memory, load: busy().count() } })
    }

    pub(super) fn is_warm(&self, allocation: &Allocation) -> bool {
        allocation.occupancy == Occupancy::Warm
            && self.of(allocation).resident == self.request.resident
            && allocation.devices.len() == self.request.class.gpus as usize
    }

    fn of(&self, allocation: &Allocation) -> &ResourceRequest {
        &self.requests[allocation.request]
    }

    /// The best GPUs that no task is using up, on one NUMA node if possible.
    fn choose(
        &self,
        usable: &dyn Fn(usize) -> bool,
        reserved: &mut Reserved,
    ) -> Option<Vec<(Fit, usize)>> {
        let wanted = self.request.class.gpus as usize;
        let usable = (0..self.host.devices.len()).filter(|device| {
            let Device { gpu, health } = &self.host.devices[*device];
            *health == Health::Well
                && fits(&self.request.class, gpu)
                && !reserved.devices.contains(device)
                && usable(*device)
        });
        let mut ranks: Vec<_> = usable.map(|device| (self.fit(device), device)).collect();
        ranks.sort();
        let best = ranks.get(..wanted)?;
        if best.iter().any(|(fit, _)| fit.readiness == Readiness::Busy) {
            reserved.devices.extend(best.iter().map(|&(_, device)| device));
            return None;
        }

        let node = |(_, device): (Fit, usize)| self.host.devices[device].gpu.numa_node;
        let free = || ranks.iter().copied().filter(|(fit, _)| fit.readiness != Readiness::Busy);
        let beside = |first| free().filter(move |&rank| node(rank) == node(first)).take(wanted);
        let on_one_node = free().map(beside).map(Vec::from_iter).find(|it| it.len() == wanted);
        Some(on_one_node.unwrap_or_else(|| best.to_vec()))
    }

    fn fit(&self, device: usize) -> Fit {
        let allocations = || self.allocations.values().filter(|it| it.devices.contains(&device));
        let has_room = |stays: fn(&Allocation) -> bool| {
            self.has_room(device, allocations().filter(|it| stays(it)))
        };
        let readiness = if !has_room(Allocation::is_fixed) {
            Readiness::Busy
        } else if allocations().any(|it| self.is_warm(it)) {
            Readiness::Warm
        } else if has_room(|_| true) {
            Readiness::Free
        } else if has_room(|it| it.occupancy != Occupancy::Leaving) {
            Readiness::BeingVacated
        } else {
            Readiness::HeldByIdleProver
        };
        let gpu_memory = self.host.devices[device].gpu.memory.unwrap_or(u64::MAX);
        Fit { readiness, gpu_memory, load: allocations().count() }
    }

    /// Whether a GPU can take the request beside `others`.
    fn has_room<'a>(&self, device: usize, others: impl Iterator<Item = &'a Allocation>) -> bool {
        let (limit, memory) =
            (self.host.slots_per_gpu.map(u64::from), self.host.devices[device].gpu.memory);
        // A task with no budget counts as an equal part of the GPU.
        let part = memory.unwrap_or(0) / limit.unwrap_or(1).max(1);
        let (mut count, mut taken, mut all_budgeted) = (0, 0u64, true);
        for vram in others.map(|it| self.of(it).vram).chain([self.request.vram]) {
            (count, taken) = (count + 1, taken.saturating_add(vram.unwrap_or(part)));
            all_budgeted &= vram.is_some();
        }
        let within_limit = limit.map_or(all_budgeted, |limit| count <= limit);
        count == 1 || (within_limit && memory.is_none_or(|memory| taken <= memory))
    }

    /// The idle provers that must be gone before the request has its GPUs and memory: as few as will do.
    pub(super) fn in_the_way(&self, devices: &[usize], reused: Option<SlotId>) -> Vec<SlotId> {
        let mut staying: Vec<_> =
            self.allocations.iter().filter(|&(&slot, _)| Some(slot) != reused).collect();
        staying.sort_by_key(|(_, allocation)| allocation.occupancy != Occupancy::Leaving);
        let mut going = Vec::new();
        loop {
            let all = || staying.iter().map(|&(_, it)| it);
            let on = |device| all().filter(move |it| it.devices.contains(&device));
            let crowded = devices.iter().find(|&&device| !self.has_room(device, on(device)));
            let memory =
                all().map(|it| self.of(it).memory).fold(self.request.memory, u64::saturating_add);
            let helps = |allocation: &Allocation| match crowded {
                Some(device) => allocation.devices.contains(device),
                None => memory > self.host.memory && self.of(allocation).memory > 0,
            };
            match staying.iter().position(|(_, it)| !it.is_fixed() && helps(it)) {
                Some(index) => going.push(*staying.remove(index).0),
                None => return going,
            }
        }
    }
}
