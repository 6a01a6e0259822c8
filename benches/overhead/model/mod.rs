//! A model of a fleet and its ledger, in a time of its own, around the real scheduler.
//!
//! Every GPU is busy, and a new task comes for each that starts. The scheduler is shown all the
//! reports and writes that this makes, and only the time within its calls counts.

mod host;
mod ledger;
mod meter;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use proofmill_pipeline::task::Id;
use proofmill_scheduler::protocol::Orders;
use proofmill_store::Event;
use serde::{Deserialize, Serialize};

use self::host::{GPUS, Host};
use self::ledger::Ledger;
use self::meter::Meter;
use crate::usage::own_megabytes;

/// The first argument that makes this program the model.
pub(crate) const ROLE: &str = "model";
const STAGE: &str = "prove";
/// Tasks take 5 s on average, and do not end in step.
const TASK_MICROS: std::ops::Range<u64> = 2_500_000..7_500_000;
/// The tasks that each GPU starts before the measurement, and during it.
const WARM_UP: u64 = 3;
const TIMED: u64 = 10;

#[derive(Serialize, Deserialize)]
pub(crate) struct Figures {
    pub decisions_per_second: f64,
    pub reports_per_decision: f64,
    pub events_per_decision: f64,
    pub bytes_per_task: f64,
}

struct Model {
    meter: Meter,
    ledger: Ledger,
    hosts: BTreeMap<Id, Host>,
    /// When each host next does something.
    agenda: BTreeSet<(Instant, Id)>,
    now: Instant,
    random: fastrand::Rng,
}

pub(crate) fn measure(gpus: usize, waiting: u64) -> Figures {
    let mut model = Model::new(gpus / GPUS);
    let before = own_megabytes();
    for _ in 0..waiting {
        model.meter.observe(&model.ledger.submit(), model.now);
    }
    let bytes_per_task = (own_megabytes() - before) * 1e6 / waiting as f64;
    model.meter.observe(&Event::CaughtUp, model.now);
    model.obey();

    model.run_for(gpus as u64 * (WARM_UP - 1));
    model.meter.reset();
    let decisions = model.run_for(gpus as u64 * TIMED) as f64;
    let Meter { spent, reports, events, .. } = model.meter;
    Figures {
        decisions_per_second: decisions / spent.as_secs_f64(),
        reports_per_decision: reports as f64 / decisions,
        events_per_decision: events as f64 / decisions,
        bytes_per_task,
    }
}

impl Model {
    fn new(hosts: usize) -> Self {
        let now = Instant::now();
        let hosts = (0..hosts).map(|place| Host::new(format!("h{place}"), now));
        let mut hosts: BTreeMap<_, _> = hosts.map(|host| (host.me.incarnation, host)).collect();
        let mut meter = Meter::new(hosts.iter().map(|(&id, it)| (id, it.member())).collect(), now);
        hosts.values_mut().for_each(|host| meter.on_report(host.report(now), now));
        let agenda = hosts.iter().map(|(&agent, host)| (host.due(), agent)).collect();
        let random = fastrand::Rng::with_seed(0);
        Self { meter, ledger: Ledger::default(), hosts, agenda, now, random }
    }

    /// Goes on until at least so many more tasks have started, and says how many have.
    fn run_for(&mut self, decisions: u64) -> u64 {
        let before = self.ledger.started();
        while self.ledger.started() < before + decisions {
            self.step();
        }
        self.ledger.started() - before
    }

    /// One host reports, and stores its result if a prover has ended.
    fn step(&mut self) {
        let (now, agent) = self.agenda.pop_first().unwrap();
        self.now = now;
        let host = self.hosts.get_mut(&agent).unwrap();
        let proved = host.take_proved(now);
        self.meter.on_report(host.report(now), now);
        self.agenda.insert((host.due(), agent));
        self.obey();
        if let Some(task) = proved {
            self.ledger.finish(task).iter().for_each(|event| self.show(event));
            self.hosts.get_mut(&agent).unwrap().on_stored(task);
        }
        assert!(self.hosts[&agent].is_full(), "a GPU was left idle");
    }

    /// A scheduler that keeps up decides anew after each event.
    fn show(&mut self, event: &Event) {
        self.meter.observe(event, self.now);
        self.obey();
    }

    fn obey(&mut self) {
        let orders = self.meter.orders(self.now);
        let starts = orders.iter().flat_map(|(agent, Orders { start, .. })| {
            start.iter().map(|it| (it, &self.hosts[agent].me))
        });
        let events = self.ledger.claim(starts.collect());
        for (agent, orders) in orders {
            let host = self.hosts.get_mut(&agent).unwrap();
            self.agenda.remove(&(host.due(), agent));
            host.on_orders(orders, self.now, || {
                Duration::from_micros(self.random.u64(TASK_MICROS))
            });
            self.agenda.insert((host.due(), agent));
        }
        events.iter().for_each(|event| self.show(event));
    }
}
