//! Who has which GPU, memory and cores. A grant is whole or nothing, and nothing is promised twice.

mod allocation;
mod place;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use proofmill_hwprofiles::{Gpu, Health};

pub(crate) use self::allocation::ResourceRequest;
use self::allocation::{Allocation, Occupancy};
pub use self::allocation::{SlotId, SlotState};
pub(crate) use self::place::Reserved;
use self::place::Search;
use crate::host_info::{Device, HostInfo};

pub(crate) struct Slots {
    pub host: HostInfo,
    allocations: BTreeMap<SlotId, Allocation>,
    granted: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Granted(SlotId),
    /// There is room once these idle provers, and any that are already leaving, have gone.
    AfterEvicting(Vec<SlotId>),
    /// There is none until a task ends, for this one or any like it.
    Later,
}

impl Slots {
    pub(crate) fn new(host: HostInfo) -> Self {
        Self { host, allocations: BTreeMap::new(), granted: 0 }
    }

    /// Places a task, if possible not on the GPUs in `avoid`. If it must wait, it adds to `reserved`.
    pub(crate) fn place(
        &mut self,
        request: &Arc<ResourceRequest>,
        avoid: &[String],
        reserved: &mut Reserved,
    ) -> Placement {
        let search = Search { host: &self.host, allocations: &self.allocations };
        let Some(devices) = search.choose(request, avoid, reserved) else {
            return Placement::Later;
        };
        let fixed = || self.allocations.values().filter(|it| it.is_fixed());
        let busy = || fixed().filter(|it| it.occupancy != Occupancy::Stuck);
        let HostInfo { memory, cores, slots, .. } = self.host;
        let memory_left = memory.saturating_sub(fixed().map(|it| it.request.memory).sum());
        let cores_left =
            (u64::from(cores) * 1000).saturating_sub(busy().map(|it| it.request.millicores).sum());
        let cpu_tasks = busy().filter(|it| it.devices.is_empty()).count();
        if devices.is_empty() && cpu_tasks >= slots as usize {
            return Placement::Later;
        }
        if request.memory > memory_left.saturating_sub(reserved.memory)
            || request.millicores > cores_left.saturating_sub(reserved.millicores)
        {
            reserved.add(request, devices);
            return Placement::Later;
        }

        let warm = self.slots_where(|it| it.is_warm_for(request) && it.devices == devices).next();
        let in_the_way = search.in_the_way(request, &devices, warm);
        if !in_the_way.is_empty() {
            reserved.add(request, devices);
            return Placement::AfterEvicting(self.evict(in_the_way));
        }
        self.granted += 1;
        let slot = warm.unwrap_or(SlotId(self.granted));
        let occupancy = Occupancy::Busy { was_warm: warm.is_some() };
        self.allocations.insert(slot, Allocation { request: request.clone(), devices, occupancy });
        Placement::Granted(slot)
    }

    pub(crate) fn gpus(&self, slot: SlotId) -> Vec<Gpu> {
        let devices = self.allocations.get(&slot).into_iter().flat_map(|it| &it.devices);
        devices.map(|&device| self.host.devices[device].gpu.clone()).collect()
    }

    /// Takes note of what is in a slot after its task, or after it was vacated. `None` if nothing ran.
    pub(crate) fn release(&mut self, slot: SlotId, slot_state: Option<SlotState>) {
        let Some(allocation) = self.allocations.get_mut(&slot) else { return };
        match (slot_state, allocation.occupancy) {
            (Some(SlotState::Warm), _) | (None, Occupancy::Busy { was_warm: true }) => {
                allocation.occupancy = Occupancy::Warm
            }
            (Some(SlotState::Stuck), _) => allocation.occupancy = Occupancy::Stuck,
            (Some(SlotState::Nothing) | None, _) => drop(self.allocations.remove(&slot)),
        }
    }

    /// Evicts the idle provers on a quarantined GPU, or all of them if the host drains.
    pub(crate) fn evict_unwanted(&mut self) -> Vec<SlotId> {
        let HostInfo { devices, draining, .. } = &self.host;
        let quarantined = |&device: &usize| matches!(devices[device].health, Health::SetAside(_));
        let unwanted =
            self.slots_where(|it| *draining || it.devices.iter().any(quarantined)).collect();
        self.evict(unwanted)
    }

    /// Marks those of `slots` that are idle as leaving, and gives them.
    pub(crate) fn evict(&mut self, mut slots: Vec<SlotId>) -> Vec<SlotId> {
        slots.retain(|slot| {
            let idle = self.allocations.get_mut(slot).filter(|it| it.occupancy == Occupancy::Warm);
            idle.map(|it| it.occupancy = Occupancy::Leaving).is_some()
        });
        slots
    }

    /// Whether any prover is still there, other than those that cannot be killed.
    pub(crate) fn has_provers(&self) -> bool {
        self.allocations.values().any(|allocation| allocation.occupancy != Occupancy::Stuck)
    }

    /// The slots that use this GPU.
    pub(crate) fn on(&self, uuid: &str) -> Vec<SlotId> {
        let is_this = |&device: &usize| self.host.devices[device].gpu.uuid == uuid;
        self.slots_where(|it| it.devices.iter().any(is_this)).collect()
    }

    pub(crate) fn set_health(&mut self, uuid: &str, health: Health) {
        let device = self.host.devices.iter_mut().find(|device| device.gpu.uuid == uuid);
        device.into_iter().for_each(|device| device.health = health.clone());
    }

    pub(crate) fn add(&mut self, gpu: Gpu) {
        self.host.devices.push(Device { gpu, health: Health::Well });
    }

    fn slots_where(&self, picks: impl Fn(&Allocation) -> bool) -> impl Iterator<Item = SlotId> {
        self.allocations.iter().filter(move |(_, it)| picks(it)).map(|(&slot, _)| slot)
    }
}
