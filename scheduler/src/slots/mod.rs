//! Who has which GPU, memory and cores. A grant is whole or nothing, and nothing is promised twice.
//!
//! An agent keeps the true [`Slots`] of its host. The scheduler keeps a copy, from its reports.

mod allocation;
mod place;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use proofmill_hwprofiles::{Gpu, Health};

use self::allocation::Occupancy;
pub(crate) use self::allocation::ResourceRequest;
pub use self::allocation::{Allocation, SlotId, SlotState};
use self::place::Search;
pub(crate) use self::place::{Fit, Reserved, Room};
use crate::host_info::HostInfo;

/// A host, and what it has given to whom. A lane is known by its place among the host's.
#[derive(Default)]
pub struct Slots {
    /// Its hardware and settings.
    pub host: HostInfo,
    /// What a task of each lane takes.
    pub(crate) requests: Vec<ResourceRequest>,
    allocations: BTreeMap<SlotId, Allocation>,
    granted: u64,
}

/// A slot that has been given to a task.
#[derive(Debug)]
pub struct Grant {
    /// The slot.
    pub slot: SlotId,
    /// The idle provers that must be gone before it is used.
    pub after: Vec<SlotId>,
    /// Those of them that are yet to be told.
    pub evicted: Vec<SlotId>,
}

impl Slots {
    /// Gives a task of `lane` the best of the GPUs that `usable` picks, if there is room.
    pub fn place(&mut self, lane: usize, usable: &dyn Fn(usize) -> bool) -> Option<Grant> {
        let room = self.find(lane, usable, &mut Reserved::default())?;
        Some(self.grant(lane, room.devices))
    }

    /// The best room for a task of `lane`. If it must wait, it adds to `reserved`.
    pub(crate) fn find(
        &self,
        lane: usize,
        usable: &dyn Fn(usize) -> bool,
        reserved: &mut Reserved,
    ) -> Option<Room> {
        self.search(lane).room(usable, reserved)
    }

    pub(crate) fn grant(&mut self, lane: usize, devices: Vec<usize>) -> Grant {
        let search = self.search(lane);
        let warm = self.slots_where(|it| search.is_warm(it) && it.devices == devices).next();
        let after = search.in_the_way(&devices, warm);
        self.granted += 1;
        let slot = warm.unwrap_or(SlotId(self.granted));
        let occupancy = Occupancy::Busy { was_warm: warm.is_some() };
        self.allocations.insert(slot, Allocation { request: lane, devices, occupancy });
        Grant { slot, evicted: self.evict(after.clone()), after }
    }

    /// Every slot, for a report.
    pub fn allocations(&self) -> Vec<Allocation> {
        self.allocations.values().cloned().collect()
    }

    /// Becomes a copy of what a report shows. Says whether that fits the host.
    pub(crate) fn restore(&mut self, allocations: Vec<Allocation>) -> bool {
        let is_known = |it: &Allocation| {
            it.request < self.requests.len()
                && it.devices.iter().all(|&device| device < self.host.devices.len())
        };
        let fits = allocations.iter().all(is_known);
        if fits {
            self.granted = allocations.len() as u64;
            self.allocations = (0..).map(SlotId).zip(allocations).collect();
        }
        fits
    }

    /// The GPUs of a slot.
    pub fn gpus(&self, slot: SlotId) -> Vec<Gpu> {
        let devices = self.allocations.get(&slot).into_iter().flat_map(|it| &it.devices);
        devices.map(|&device| self.host.devices[device].gpu.clone()).collect()
    }

    /// Takes note of what is in a slot after its task, or after it was vacated. `None` if nothing ran.
    pub fn release(&mut self, slot: SlotId, slot_state: Option<SlotState>) {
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
    pub fn evict_unwanted(&mut self) -> Vec<SlotId> {
        let HostInfo { devices, draining, .. } = &self.host;
        let quarantined = |&device: &usize| matches!(devices[device].health, Health::SetAside(_));
        let unwanted =
            self.slots_where(|it| *draining || it.devices.iter().any(quarantined)).collect();
        self.evict(unwanted)
    }

    /// Marks those of `slots` that are idle as leaving, and gives them.
    pub fn evict(&mut self, mut slots: Vec<SlotId>) -> Vec<SlotId> {
        slots.retain(|slot| {
            let idle = self.allocations.get_mut(slot).filter(|it| it.occupancy == Occupancy::Warm);
            idle.map(|it| it.occupancy = Occupancy::Leaving).is_some()
        });
        slots
    }

    /// Whether any prover is still there, other than those that cannot be killed.
    pub fn has_provers(&self) -> bool {
        self.allocations.values().any(|allocation| allocation.occupancy != Occupancy::Stuck)
    }

    /// The slots that use this GPU.
    pub fn on(&self, uuid: &str) -> Vec<SlotId> {
        let is_this = |&device: &usize| self.host.devices[device].gpu.uuid == uuid;
        self.slots_where(|it| it.devices.iter().any(is_this)).collect()
    }

    fn search(&self, lane: usize) -> Search<'_> {
        let Self { host, requests, allocations, .. } = self;
        Search { host, requests, allocations, request: &requests[lane] }
    }

    fn slots_where(&self, picks: impl Fn(&Allocation) -> bool) -> impl Iterator<Item = SlotId> {
        self.allocations.iter().filter(move |(_, it)| picks(it)).map(|(&slot, _)| slot)
    }
}
