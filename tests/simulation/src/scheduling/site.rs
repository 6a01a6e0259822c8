//! What the parts of one run share.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};

use tokio::time::Instant;

use super::facts::Facts;
use super::plan::{Defect, Plan};
use crate::world::World;

pub(super) struct Site {
    pub world: Arc<World>,
    pub plan: Plan,
    pub seen: Mutex<BTreeSet<Sight>>,
    facts: Mutex<Facts>,
    began: Instant,
}

/// What must happen in some seed, or a check would hold for want of cases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sight {
    TwoSchedulers,
    TwoSchedulersUnderALimit,
    SharedCard,
    WarmStart,
    Reservation,
    LostHost,
    FullDisk,
    Death,
    Quarantine,
    Release,
}

impl Site {
    pub(super) fn new(world: Arc<World>, plan: Plan) -> Self {
        Self { world, plan, seen: Mutex::default(), facts: Mutex::default(), began: Instant::now() }
    }

    pub(super) fn facts(&self) -> MutexGuard<'_, Facts> {
        self.facts.lock().unwrap()
    }

    pub(super) fn saw(&self, sight: Sight) {
        self.seen.lock().unwrap().insert(sight);
    }

    pub(super) fn report(&self, checked: Result<(), String>) {
        if let Err(broken) = checked {
            self.world.note(format_args!("BROKEN: {broken}"));
            self.world.witness().report(broken);
        }
    }

    /// What is wrong with a host at present.
    pub(super) fn defect(&self, host: usize) -> Option<Defect> {
        let host = &self.plan.hosts[host];
        host.defect.filter(|_| self.began.elapsed() < host.mended_after)
    }

    /// Whether every proof fails on this card, or on this host.
    pub(super) fn is_broken(&self, host: usize, card: Option<usize>) -> bool {
        let defect = self.defect(host);
        defect == Some(Defect::FailsFast)
            || card.is_some_and(|it| defect == Some(Defect::BadCard(it)))
    }
}
