//! Finding out what a host has.

use std::{io, sync::mpsc, thread, time::Duration};

use crate::nvml::{self, CallThread, Card, Identity};
use crate::{CardInfo, DriverError, Exclusion, Gpu, HealthPolicy, Inventory, Unusable, host};

/// Why a host's hardware could not be listed.
#[derive(Debug, thiserror::Error)]
pub enum DiscoverError {
    /// The host has an NVIDIA driver, and it does not work.
    #[error(transparent)]
    Driver(#[from] DriverError),
    /// The operator left out a GPU that the host does not have.
    #[error("cannot leave out {0}: this host has no such GPU")]
    NoSuchGpu(Exclusion),
    /// The kernel did not say how many cores there are.
    #[error("cannot count the host's cores")]
    Cores(#[source] io::Error),
    /// The kernel did not say how much memory there is.
    #[error("cannot measure the host's memory")]
    Memory(#[source] sysinfo::Error),
    /// `/dev` could not be read.
    #[error("cannot list the GPU device nodes in /dev")]
    Nodes(#[source] io::Error),
}

/// Lists the host's hardware. It blocks, but for no longer than the policy's `start_deadline` and
/// one `call_deadline`, however many cards stall.
pub fn discover(
    exclusions: &[Exclusion],
    policy: &HealthPolicy,
) -> Result<Inventory, DiscoverError> {
    let mut inventory = Inventory {
        exclusions: exclusions.to_vec(),
        cores: host::cores().map_err(DiscoverError::Cores)?,
        memory: host::memory().map_err(DiscoverError::Memory)?,
        ..Inventory::default()
    };
    if let Some(driver) = nvml::start(policy.start_deadline)? {
        inventory.driver = driver.version;
        let reports = read_cards(driver.cards, policy.call_deadline).map_err(DriverError::from)?;
        for (place, report) in pci_order(&reports).into_iter().zip(reports) {
            add_card(&mut inventory, place, report);
        }
        inventory.gpus.sort_by_key(|gpu| gpu.index);
        inventory.nodes.extend(host::existing_nodes().map_err(DiscoverError::Nodes)?);
        inventory.nodes.sort();
        inventory.nodes.dedup();
    }
    verify_exclusions(&inventory)?;
    Ok(inventory)
}

/// What the driver said of one card.
struct CardReport {
    index: u32,
    identity: Identity,
    card: Result<Card, String>,
}

/// Reads all cards at once, so that stalled ones wait out their deadlines together.
fn read_cards(cards: u32, deadline: Duration) -> io::Result<Vec<CardReport>> {
    let start = |index| thread::Builder::new().spawn(move || read_card(index, deadline));
    let threads: Vec<_> = (0..cards).map(start).collect::<io::Result<_>>()?;
    let panicked = |_| io::Error::other("it panicked");
    threads.into_iter().map(|thread| thread.join().map_err(panicked)?).collect()
}

fn read_card(index: u32, deadline: Duration) -> io::Result<CardReport> {
    let (tell, told) = mpsc::channel();
    let mut thread = CallThread::spawn(format!("nvml-{index}"), deadline, move || {
        // After a stall, nobody is listening.
        nvml::inspect(index, |identity| _ = tell.send(identity.clone()))
    })?;
    let card = thread.ask().flatten();
    Ok(CardReport { index, identity: told.try_iter().last().unwrap_or_default(), card })
}

/// Each card's place in PCI order. A card whose address is unknown stays where the driver put it.
fn pci_order(reports: &[CardReport]) -> Vec<u32> {
    let address = |report: &CardReport| report.card.as_ref().ok()?.pci;
    let mut by_address: Vec<_> = reports.iter().filter(|card| address(card).is_some()).collect();
    let open_places: Vec<u32> = by_address.iter().map(|card| card.index).collect();
    by_address.sort_by_key(|card| address(card));
    let mut places: Vec<u32> = reports.iter().map(|card| card.index).collect();
    for (card, place) in by_address.into_iter().zip(open_places) {
        places[card.index as usize] = place;
    }
    places
}

fn add_card(inventory: &mut Inventory, place: u32, report: CardReport) {
    let CardReport { index, identity: Identity { uuid, name, minor }, card } = report;
    inventory.nodes.extend(minor.map(host::card_node));
    let offered_before = inventory.gpus.len();
    let usable = card.and_then(|card| match card.devices.is_empty() {
        true => Err("MIG mode is on, and the card has no slices".to_owned()),
        false => Ok(card),
    });
    let watched = match usable {
        Ok(card) => {
            add_devices(inventory, place, card);
            inventory.gpus.len() > offered_before
        }
        Err(cause) => {
            let card = Unusable { index: place, uuid: uuid.clone(), name, minor, cause };
            inventory.unusable.push(card);
            !inventory.exclusions.iter().any(|out| out.names(uuid.as_deref(), minor))
        }
    };
    if watched {
        inventory.cards.push(CardInfo { driver_index: index, index: place, uuid });
    }
}

fn add_devices(inventory: &mut Inventory, place: u32, card: Card) {
    for device in card.devices {
        let gpu = Gpu { index: place, ..device.gpu };
        inventory.nodes.extend(gpu.nodes.iter().cloned());
        inventory.faults.extend(card.fault.clone().map(|fault| (gpu.uuid.clone(), fault)));
        let left_out = inventory.exclusions.iter().any(|out| out.covers(&gpu));
        let list = if left_out { &mut inventory.left_out } else { &mut inventory.gpus };
        list.push(gpu);
    }
}

/// A mistyped exclusion would put to work the very GPU that it was meant to spare. But a card
/// too broken to name itself may be the one that is meant, and must not keep the others idle.
fn verify_exclusions(inventory: &Inventory) -> Result<(), DiscoverError> {
    let may_mean = |out: &Exclusion, card: &Unusable| match out {
        Exclusion::Uuid(uuid) if uuid.to_ascii_uppercase().starts_with("MIG") => true,
        Exclusion::Uuid(_) => card.uuid.is_none() || out.names(card.uuid.as_deref(), None),
        Exclusion::Minor(_) => card.minor.is_none() || out.names(None, card.minor),
    };
    let stray = inventory.exclusions.iter().find(|out| {
        !inventory.left_out.iter().any(|gpu| out.covers(gpu))
            && !inventory.unusable.iter().any(|card| may_mean(out, card))
    });
    stray.map_or(Ok(()), |out| Err(DiscoverError::NoSuchGpu(out.clone())))
}
