//! What the last probe of each card showed, for metrics.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Health, Sensors};

/// A GPU at its last probe. A figure is `None` if the driver gave none.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// Its UUID, or `card-N` for a card that has never told it.
    pub gpu: String,
    /// Its health.
    pub health: Health,
    /// Its memory, in bytes.
    pub memory: Option<u64>,
    /// How much of that is in use, by all programs together.
    pub memory_used: Option<u64>,
    /// Those of its card.
    pub sensors: Sensors,
}

/// The latest readings of a host's GPUs.
#[derive(Clone, Debug, Default)]
pub struct Readings {
    sensors_wanted: Arc<AtomicBool>,
    by_card: Arc<Mutex<BTreeMap<u32, Vec<Reading>>>>,
}

impl Readings {
    /// It never calls the driver, nor waits for a thread that does.
    pub fn latest(&self) -> Vec<Reading> {
        let by_card = self.by_card.lock().unwrap_or_else(PoisonError::into_inner);
        by_card.values().flatten().cloned().collect()
    }

    pub(super) fn want_sensors(&self) {
        self.sensors_wanted.store(true, Ordering::Relaxed);
    }

    pub(super) fn are_sensors_wanted(&self) -> bool {
        self.sensors_wanted.load(Ordering::Relaxed)
    }

    pub(super) fn set(&self, card: u32, readings: Vec<Reading>) {
        self.by_card.lock().unwrap_or_else(PoisonError::into_inner).insert(card, readings);
    }
}
