//! Orders that are yet to be sent: one message for each agent.

use std::collections::BTreeMap;

use proofmill_pipeline::task::Id;

use crate::protocol::{OrderId, Orders};

pub(crate) struct Outbox {
    /// That of the messages which are being put together.
    pub id: OrderId,
    orders: BTreeMap<Id, Orders>,
}

impl Outbox {
    pub(crate) fn new(term: Id) -> Self {
        Self { id: OrderId { term, serial: 1 }, orders: BTreeMap::new() }
    }

    pub(crate) fn to(&mut self, agent: Id) -> &mut Orders {
        self.orders.entry(agent).or_insert_with(|| {
            let (start, next, check, release, hand_back, forgive, wants_spec) = Default::default();
            Orders { id: self.id, start, next, check, release, hand_back, forgive, wants_spec }
        })
    }

    /// All of them, those with the first tasks in line first.
    pub(crate) fn take(&mut self, first: &[Id]) -> Vec<(Id, Orders)> {
        self.id.serial += 1;
        let mut all: Vec<_> = first.iter().filter_map(|it| self.orders.remove_entry(it)).collect();
        all.extend(std::mem::take(&mut self.orders));
        all
    }
}
