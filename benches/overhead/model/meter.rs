//! The scheduler, with a count of what it is shown and of the time that it takes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use proofmill_ledger::membership::Member;
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Id;
use proofmill_scheduler::protocol::{Orders, Report};
use proofmill_scheduler::{Action, Scheduler};
use proofmill_store::Event;

pub(super) struct Meter {
    scheduler: Scheduler,
    pub spent: Duration,
    pub reports: u64,
    pub events: u64,
}

impl Meter {
    pub(super) fn new(members: BTreeMap<Id, Member>, now: Instant) -> Self {
        let mut scheduler = Scheduler::new(Id::named("term"), Delivery::default());
        scheduler.on_fleet(members.into(), now);
        Self { scheduler, spent: Duration::ZERO, reports: 0, events: 0 }
    }

    pub(super) fn reset(&mut self) {
        (self.spent, self.reports, self.events) = Default::default();
    }

    pub(super) fn on_report(&mut self, report: Report, now: Instant) {
        self.reports += 1;
        self.timed(|scheduler| scheduler.on_report(report, now));
    }

    pub(super) fn observe(&mut self, event: &Event, now: Instant) {
        self.events += 1;
        self.timed(|scheduler| scheduler.observe(event, now)).unwrap();
    }

    pub(super) fn orders(&mut self, now: Instant) -> Vec<(Id, Orders)> {
        let orders = |action| match action {
            Action::Send(agent, orders) => (agent, orders),
            action => panic!("a sound fleet needs no {action:?}"),
        };
        self.timed(|scheduler| scheduler.actions(now)).into_iter().map(orders).collect()
    }

    fn timed<T>(&mut self, call: impl FnOnce(&mut Scheduler) -> T) -> T {
        let began = Instant::now();
        let answer = call(&mut self.scheduler);
        self.spent += began.elapsed();
        answer
    }
}
