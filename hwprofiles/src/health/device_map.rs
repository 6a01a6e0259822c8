//! Which card each GPU is on, and where our own provers are.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Whose the memory in use on a GPU may be, from the least to the most likely ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Occupancy {
    Vacant,
    /// Our prover has just ended, and the driver may still be freeing its memory.
    Leaving,
    Occupied,
}

/// Shared by the agent and the watchers. Its lock is never held across a call to the driver.
#[derive(Clone, Debug, Default)]
pub(super) struct DeviceMap(Arc<Mutex<Entries>>);

#[derive(Debug, Default)]
struct Entries {
    cards: HashMap<String, u32>,
    occupied: HashSet<String>,
    released: HashMap<String, Instant>,
}

impl DeviceMap {
    pub(super) fn register(&self, uuid: &str, card: u32) {
        self.entries().cards.insert(uuid.to_owned(), card);
    }

    pub(super) fn card_of(&self, uuid: &str) -> Option<u32> {
        self.entries().cards.get(uuid).copied()
    }

    pub(super) fn set_occupied(&self, occupied: HashSet<String>) {
        let mut entries = self.entries();
        let before = std::mem::take(&mut entries.occupied);
        let now = Instant::now();
        entries.released.extend(before.difference(&occupied).map(|uuid| (uuid.clone(), now)));
        entries.occupied = occupied;
    }

    /// The occupancy that applies to a probe which `began` then and has now ended. A prover that
    /// came or went in between counts.
    pub(super) fn occupancy(&self, uuid: &str, began: Instant, grace: Duration) -> Occupancy {
        let entries = self.entries();
        match entries.released.get(uuid) {
            _ if entries.occupied.contains(uuid) => Occupancy::Occupied,
            Some(&at) if began.saturating_duration_since(at) <= grace => Occupancy::Leaving,
            _ => Occupancy::Vacant,
        }
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
