//! Reading one physical card: what it is, what it offers, and what is wrong with it.

use nvml_wrapper::{enum_wrappers::device::TemperatureSensor, error::NvmlError};
use proofmill_pipeline::file::Compute;

use super::{faults::lasting_fault, ffi, library, optional, required};
use crate::Gpu;
use crate::host::{self, PciAddress};

type Handle = nvml_wrapper::Device<'static>;

/// What tells a card from its neighbours.
#[derive(Clone, Debug, Default)]
pub(crate) struct Identity {
    pub uuid: Option<String>,
    pub name: Option<String>,
    pub minor: Option<u32>,
}

/// A card at one moment.
#[derive(Debug)]
pub(crate) struct Card {
    pub uuid: String,
    pub pci: Option<PciAddress>,
    /// The card itself, or in MIG mode its slices.
    pub devices: Vec<Device>,
    pub fault: Option<String>,
}

/// A card or slice at one moment.
#[derive(Debug)]
pub(crate) struct Device {
    pub gpu: Gpu,
    /// Bytes in use by all programs together.
    pub used: Option<u64>,
    /// Slices of one GPU instance share its memory.
    pub gpu_instance: Option<u32>,
}

/// The figures of a card that have no bearing on its health.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sensors {
    /// How much of the time a kernel ran. A card in MIG mode does not say.
    pub busy_percent: Option<u32>,
    /// Its temperature.
    pub celsius: Option<u32>,
}

/// Reads the card that the driver numbers `index`, or says why it cannot.
///
/// `learn` hears of the card's identity bit by bit, since any later call may fail or stall.
pub(crate) fn inspect(index: u32, mut learn: impl FnMut(&Identity)) -> Result<Card, String> {
    let card = open(index)?;
    let uuid = required("UUID", card.uuid())?;
    let mut identity = Identity { uuid: Some(uuid.clone()), ..Identity::default() };
    learn(&identity);
    identity.minor = optional("minor number", card.minor_number())?;
    learn(&identity);
    identity.name = optional("name", card.name())?;
    learn(&identity);

    let pci = optional("PCI address", card.pci_info())?;
    let pci = pci.map(|pci| PciAddress { domain: pci.domain, bus: pci.bus, device: pci.device });
    let compute = optional("compute capability", card.cuda_compute_capability())?;
    let gpu = Gpu {
        uuid: uuid.clone(),
        name: identity.name,
        minor: identity.minor,
        compute: compute.and_then(|reported| {
            let (major, minor) = (reported.major.try_into().ok()?, reported.minor.try_into().ok()?);
            Some(Compute { major, minor })
        }),
        numa_node: pci.and_then(host::numa_node),
        index,
        nodes: identity.minor.map(host::card_node).into_iter().collect(),
        ..Gpu::default()
    };
    let devices = if optional("MIG mode", card.mig_mode())?.is_some_and(|mig| mig.current != 0) {
        slices(&card, &gpu)?
    } else {
        vec![with_memory(&card, gpu, None)?]
    };
    Ok(Card { uuid, pci, devices, fault: lasting_fault(&card)? })
}

/// A sensor that fails is left out. Whether the card is healthy is for [`inspect`] to find.
pub(crate) fn sense(index: u32) -> Sensors {
    let sensors = open(index).map(|card| Sensors {
        busy_percent: card.utilization_rates().ok().map(|rates| rates.gpu),
        celsius: card.temperature(TemperatureSensor::Gpu).ok(),
    });
    sensors.unwrap_or_default()
}

/// Looks a card up by number, because a look-up by UUID fails when any other card is lost.
pub(super) fn open(index: u32) -> Result<Handle, String> {
    required("handle", library().and_then(|nvml| nvml.device_by_index(index)))
}

fn slices(card: &Handle, whole: &Gpu) -> Result<Vec<Device>, String> {
    let mut slices = Vec::new();
    // The count is the most that the card could hold, and any place may be empty.
    for place in 0..required("MIG slices", card.mig_device_count())? {
        let slice = match card.mig_device_by_index(place) {
            Err(NvmlError::NotFound) => continue,
            found => required("MIG slices", found)?,
        };
        let (gpu_instance, compute_instance) = required("MIG ids", ffi::instance_ids(&slice))?;
        let mut gpu = Gpu {
            uuid: required("MIG UUID", slice.uuid())?,
            name: optional("MIG name", slice.name())?.or_else(|| whole.name.clone()),
            mig_parent: Some(whole.uuid.clone()),
            ..whole.clone()
        };
        if let Some(minor) = whole.minor {
            gpu.nodes.extend(host::slice_nodes(minor, gpu_instance, compute_instance)?);
        }
        slices.push(with_memory(&slice, gpu, Some(gpu_instance))?);
    }

    // Each compute instance reports all of its GPU instance's memory. Promise it only once.
    let instances: Vec<_> = slices.iter().map(|slice| slice.gpu_instance).collect();
    for slice in &mut slices {
        let sharers = instances.iter().filter(|&&other| other == slice.gpu_instance).count();
        slice.gpu.memory = slice.gpu.memory.map(|total| total / sharers as u64);
    }
    Ok(slices)
}

fn with_memory(handle: &Handle, gpu: Gpu, gpu_instance: Option<u32>) -> Result<Device, String> {
    let memory = match handle.memory_info() {
        Err(NvmlError::FailedToLoadSymbol(_) | NvmlError::FunctionNotFound) => {
            ffi::legacy_memory(handle)
        }
        answer => answer.map(|memory| (memory.total, memory.used)),
    };
    let (total, used) = optional("memory", memory)?.filter(|&(total, _)| total > 0).unzip();
    Ok(Device { gpu: Gpu { memory: total, ..gpu }, used, gpu_instance })
}
