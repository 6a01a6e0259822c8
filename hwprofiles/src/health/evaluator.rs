//! What one probe of a card means for each of its GPUs. Nothing here calls the driver.

use std::collections::BTreeMap;
use std::time::Instant;

use super::device_map::{DeviceMap, Occupancy};
use super::quarantine::{HealthState, Severity, Symptom};
use crate::nvml::{Card, Device, Xid};
use crate::{CardInfo, Event, Exclusion, Gpu, Health, HealthPolicy, Inventory, Reading, Sensors};

/// One look at a card.
pub(super) struct Probe {
    pub began: Instant,
    pub card: Result<Card, String>,
    pub xids: Vec<Xid>,
    pub sensors: Sensors,
}

/// Keeps the records of one card's GPUs.
pub(super) struct Evaluator {
    pub card: CardInfo,
    pub policy: HealthPolicy,
    exclusions: Vec<Exclusion>,
    device_map: DeviceMap,
    records: BTreeMap<String, Record>,
    /// Why the last probe could not read the card.
    read_error: Option<String>,
}

#[derive(Default)]
struct Record {
    state: HealthState,
    /// Whether the agent has yet to hear of this GPU.
    is_new: bool,
    /// Whether it holds too much memory, which our last prover may still be giving up.
    draining: bool,
    reading: Reading,
}

impl Evaluator {
    pub(super) fn new(
        card: CardInfo,
        inventory: &Inventory,
        policy: HealthPolicy,
        device_map: DeviceMap,
    ) -> Self {
        let own = inventory.gpus.iter().filter(|gpu| Some(gpu.card()) == card.uuid.as_deref());
        let records: BTreeMap<_, _> =
            own.map(|gpu| (gpu.uuid.clone(), Record::default())).collect();
        records.keys().for_each(|uuid| device_map.register(uuid, card.driver_index));
        let exclusions = inventory.exclusions.clone();
        Self { card, policy, exclusions, device_map, records, read_error: None }
    }

    pub(super) fn health(&self, uuid: &str) -> Health {
        self.records.get(uuid).map(|record| record.state.health()).unwrap_or_default()
    }

    /// A card that has been unreadable from the start has no GPUs, and stands for them itself.
    pub(super) fn readings(&self) -> Vec<Reading> {
        let Some(reason) = self.read_error.clone().filter(|_| self.records.is_empty()) else {
            return self.records.values().map(|record| record.reading.clone()).collect();
        };
        let gpu = self.card.uuid.clone().unwrap_or_else(|| format!("card-{}", self.card.index));
        vec![Reading { gpu, health: Health::SetAside(reason), ..Reading::default() }]
    }

    /// Whether it is too early to say if the memory in use on a GPU is a foreign process's.
    pub(super) fn is_draining(&self, uuid: &str) -> bool {
        self.records.get(uuid).is_some_and(|record| record.draining)
    }

    /// Brings the records up to date, and returns what the agent must hear.
    pub(super) fn evaluate(&mut self, probe: Probe, now: Instant) -> Vec<Event> {
        let card = probe.card.and_then(|card| self.recognise(card));
        let devices = card.as_ref().map_or(&[][..], |card| &card.devices);
        self.admit_new_gpus(devices, now);
        self.read_error = card.as_ref().err().cloned();

        let mut events = Vec::new();
        for (uuid, record) in &mut self.records {
            let device = devices.iter().find(|device| device.gpu.uuid == *uuid);
            let (mut symptoms, own_errors) = sort_xids(&probe.xids, device, &self.policy);
            let fault = match (&card, device) {
                (Err(reason), _) => Some(reason.clone()),
                (Ok(_), None) => Some("it is gone: the card's MIG layout has changed".to_owned()),
                (Ok(card), Some(_)) => card.fault.clone(),
            };
            symptoms.extend(fault.map(|reason| Symptom { severity: Severity::Fault, reason }));

            record.draining = false;
            if let Some(device) = device {
                let sharers =
                    devices.iter().filter(|other| other.gpu_instance == device.gpu_instance);
                let grace = self.policy.release_grace;
                let occupancies =
                    sharers.map(|it| self.device_map.occupancy(&it.gpu.uuid, probe.began, grace));
                let occupancy = occupancies.max().unwrap_or(Occupancy::Vacant);
                symptoms.extend(record.foreign_memory(device.used, occupancy, &self.policy));
            }

            // Of equally severe symptoms the first is the cause, and the rest its consequences.
            let worst = symptoms.into_iter().rev().max_by_key(|symptom| symptom.severity);
            let changed = record.state.observe(worst, now, &self.policy);
            record.reading = Reading {
                gpu: uuid.clone(),
                health: record.state.health(),
                memory: device.and_then(|device| device.gpu.memory),
                memory_used: device.and_then(|device| device.used),
                sensors: device.map(|_| probe.sensors).unwrap_or_default(),
            };
            if !record.is_new {
                let application = |xid| Event::ApplicationXid { uuid: uuid.clone(), xid };
                events.extend(own_errors.into_iter().map(application));
                events.extend(changed.then(|| event_for(uuid.clone(), record.state.health())));
            } else if let (Some(device), Health::Well) = (device, record.state.health()) {
                record.is_new = false;
                self.device_map.register(uuid, self.card.driver_index);
                let gpu = Gpu { index: self.card.index, ..device.gpu.clone() };
                events.push(Event::Found { gpu });
            }
        }
        events
    }

    /// The driver may renumber its cards when one is removed.
    fn recognise(&mut self, card: Card) -> Result<Card, String> {
        if *self.card.uuid.get_or_insert_with(|| card.uuid.clone()) == card.uuid {
            Ok(card)
        } else {
            Err(format!("the driver now lists {} in its place: restart the agent", card.uuid))
        }
    }

    /// A GPU that discovery did not see must first serve the same wait as one that had a fault.
    fn admit_new_gpus(&mut self, devices: &[Device], now: Instant) {
        for Device { gpu, .. } in devices {
            let left_out = self.exclusions.iter().any(|out| out.covers(gpu));
            if !left_out && !self.records.contains_key(&gpu.uuid) {
                let mut record = Record { is_new: true, ..Record::default() };
                let untried = Symptom { severity: Severity::Suspicion, reason: "it is new".into() };
                record.state.observe(Some(untried), now, &self.policy);
                self.records.insert(gpu.uuid.clone(), record);
            }
        }
    }
}

impl Record {
    /// Goes by the memory in use and not by the driver's list of processes, whose ids mean nothing
    /// in a container and which hides other users' programs.
    fn foreign_memory(
        &mut self,
        used: Option<u64>,
        occupancy: Occupancy,
        policy: &HealthPolicy,
    ) -> Option<Symptom> {
        let allowed = policy.stranger_memory?;
        let used = used.filter(|&used| used > allowed)?;
        // A prover that started just before the quarantine does not excuse foreign processes.
        let seen_before = self.state.severity() == Some(Severity::ForeignMemory);
        if occupancy != Occupancy::Vacant && !seen_before {
            self.draining = occupancy == Occupancy::Leaving;
            return None;
        }
        let reason = format!("other programs hold {} MiB of its memory", used >> 20);
        Some(Symptom { severity: Severity::ForeignMemory, reason })
    }
}

/// Splits a card's Xids into symptoms against `device` and the errors of programs on it. A fatal
/// Xid counts against every slice; any other only against the slice that it hit.
fn sort_xids(
    xids: &[Xid],
    device: Option<&Device>,
    policy: &HealthPolicy,
) -> (Vec<Symptom>, Vec<u64>) {
    let instance = device.and_then(|device| device.gpu_instance);
    let (mut symptoms, mut own_errors) = (Vec::new(), Vec::new());
    for &Xid { number, gpu_instance } in xids {
        let elsewhere = gpu_instance.zip(instance).is_some_and(|(its, ours)| its != ours);
        if policy.fatal_xids.contains(&number) {
            let reason = format!("Xid {number}, a fault of the GPU or its driver");
            symptoms.push(Symptom { severity: Severity::FatalXid, reason });
        } else if elsewhere {
            continue;
        } else if !policy.application_xids.contains(&number) {
            let reason = format!("Xid {number}, which may be a fault of the GPU");
            symptoms.push(Symptom { severity: Severity::Suspicion, reason });
        } else if !own_errors.contains(&number) {
            own_errors.push(number);
        }
    }
    (symptoms, own_errors)
}

fn event_for(uuid: String, health: Health) -> Event {
    match health {
        Health::Well => Event::Recovered { uuid },
        Health::Paused(reason) => Event::Paused { uuid, reason },
        Health::SetAside(reason) => Event::SetAside { uuid, reason },
    }
}
