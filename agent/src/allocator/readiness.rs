//! The stages that this host is not ready for, as it has yet to run their `setup` or has a fault.

use std::collections::BTreeMap;
use std::time::Duration;

use proofmill_pipeline::file::Delivery;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// A look at the disk is cheap, and a host should be back soon after room is made.
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_PAUSE_AFTER_SETUP: Duration = Duration::from_secs(60);

/// Why a host takes no task of a stage for now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unready {
    /// In words. Escape it before showing it.
    pub why: String,
    /// Whether the host has tried `max_attempts` times to get ready. It goes on trying.
    pub lasting: bool,
}

impl Unready {
    /// By stage, from what an agent tells operators about its host.
    pub fn in_advert(advert: &serde_json::Value) -> BTreeMap<String, Self> {
        // Agents of the first release have no such field.
        Deserialize::deserialize(&advert[IN_ADVERT]).unwrap_or_default()
    }
}

pub(super) const IN_ADVERT: &str = "unready";

/// By the stage's place in the pipeline.
#[derive(Default)]
pub(super) struct Readiness(BTreeMap<usize, Preparation>);

struct Preparation {
    unready: Unready,
    /// The lane whose resources it takes.
    lane: usize,
    failures: u32,
    /// `None` while it is under way.
    due: Option<Instant>,
}

impl Readiness {
    pub(super) fn unready(&self) -> impl Iterator<Item = (usize, &Unready)> {
        self.0.iter().map(|(&stage, preparation)| (stage, &preparation.unready))
    }

    pub(super) fn demand(&mut self, stage: usize, lane: usize, why: String, now: Instant) {
        let unready = Unready { why, lasting: false };
        self.0.entry(stage).or_insert(Preparation { unready, lane, failures: 0, due: Some(now) });
    }

    /// The stages to prepare now, each with its lane and how often that has failed.
    pub(super) fn due(&self, now: Instant) -> Vec<(usize, usize, u32)> {
        let due = self.0.iter().filter(|(_, it)| it.due.is_some_and(|due| due <= now));
        due.map(|(&stage, preparation)| (stage, preparation.lane, preparation.failures)).collect()
    }

    pub(super) fn next_due(&self, now: Instant) -> Option<Instant> {
        self.0.values().filter_map(|it| it.due).filter(|&due| due > now).min()
    }

    /// `None` while it is under way.
    pub(super) fn set_due(&mut self, stage: usize, due: Option<Instant>) {
        self.0.entry(stage).and_modify(|preparation| preparation.due = due);
    }

    pub(super) fn succeeded(&mut self, stage: usize) {
        self.0.remove(&stage);
    }

    /// Says whether the cause is a new one.
    pub(super) fn failed(
        &mut self,
        stage: usize,
        why: &str,
        in_setup: bool,
        delivery: &Delivery,
        now: Instant,
    ) -> bool {
        let Some(Preparation { unready, failures, due, .. }) = self.0.get_mut(&stage) else {
            return false;
        };
        let longest = if in_setup { LONGEST_PAUSE_AFTER_SETUP } else { LONGEST_PAUSE };
        let pause = delivery
            .retry_backoff
            .max(SHORTEST_PAUSE)
            .saturating_mul(2u32.saturating_pow(*failures));
        (*failures, *due) = (failures.saturating_add(1), Some(now + pause.min(longest)));
        unready.lasting = *failures >= delivery.max_attempts;
        std::mem::replace(&mut unready.why, why.to_owned()) != why
    }
}
