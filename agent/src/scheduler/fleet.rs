//! The other members, as this agent knows them.

use std::collections::BTreeSet;

use proofmill_ledger::membership::{Fleet, Member};
use proofmill_pipeline::task::{Holder, Id};

pub(super) struct FleetView {
    pub me: Holder,
    /// `None` until they are known.
    members: Option<Fleet>,
    incarnations: BTreeSet<Id>,
}

impl FleetView {
    pub(super) fn new(me: Holder) -> Self {
        Self { me, members: None, incarnations: BTreeSet::new() }
    }

    pub(super) fn set(&mut self, fleet: Fleet) {
        self.incarnations = fleet.values().map(|member| member.holder.incarnation).collect();
        self.members = Some(fleet);
    }

    pub(super) fn is_known(&self) -> bool {
        self.members.is_some()
    }

    pub(super) fn is_alive(&self, holder: &Holder) -> bool {
        !self.is_known() || self.incarnations.contains(&holder.incarnation)
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().flat_map(|fleet| fleet.values())
    }

    pub(super) fn others(&self) -> impl Iterator<Item = &Member> {
        self.members().filter(|member| member.holder != self.me)
    }
}
