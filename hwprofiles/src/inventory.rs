//! What a host has to offer.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::{Exclusion, Gpu};

/// A host's hardware, as [`discover`](crate::discover) found it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inventory {
    /// The devices on offer, healthy or not, in PCI order. A MIG card appears as its slices.
    pub gpus: Vec<Gpu>,
    /// The devices that the operator left out.
    pub left_out: Vec<Gpu>,
    /// The cards that cannot be offered at all.
    pub unusable: Vec<Unusable>,
    /// What was wrong with a device at the time of discovery, by UUID.
    pub faults: BTreeMap<String, String>,
    /// The physical cards that a [`Monitor`](crate::Monitor) watches: all but those left out.
    pub cards: Vec<CardInfo>,
    /// What the operator asked to leave out.
    pub exclusions: Vec<Exclusion>,
    /// The node of every GPU and slice of the host, offered or not, for a sandbox to deny.
    pub nodes: Vec<PathBuf>,
    /// The driver's version. `None` on a CPU host.
    pub driver: Option<String>,
    /// The cores that this process may use, after affinity and cgroup limits.
    pub cores: u32,
    /// The bytes of memory that this process may use, after cgroup limits.
    pub memory: u64,
}

/// Where to find a physical card again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CardInfo {
    /// Its number in NVML.
    pub(crate) driver_index: u32,
    /// Its place in PCI order.
    pub(crate) index: u32,
    pub(crate) uuid: Option<String>,
}

/// A card that the driver counts but could not describe, or that is in MIG mode with no slice.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unusable {
    /// Its place among the host's cards, which may be all that is known of it.
    pub index: u32,
    /// Its UUID, if the driver got that far.
    pub uuid: Option<String>,
    /// Its product name, likewise.
    pub name: Option<String>,
    /// Its minor number, likewise.
    pub minor: Option<u32>,
    /// Why it cannot be used.
    pub cause: String,
}
