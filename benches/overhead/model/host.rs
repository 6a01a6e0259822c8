//! A host of eight GPUs, which reports when and what an agent would.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use proofmill_hwprofiles::{Gpu, Health};
use proofmill_ledger::membership::{Member, Offer};
use proofmill_pipeline::file::{Class, Classes, Delivery, Pipeline};
use proofmill_pipeline::task::{Holder, Id, Role};
use proofmill_scheduler::protocol::{
    Assignment, CONFIRM_WITHIN, JobReport, JobState, OrderId, Orders, REPORT_INTERVAL, Report,
};
use proofmill_scheduler::{Device, HostInfo, HostModel, SlotId, SlotState};
use proofmill_store::Revision;

use super::STAGE;

pub(super) const GPUS: usize = 8;

pub(super) struct Host {
    pub me: Holder,
    model: HostModel,
    offer: Offer,
    /// By when they end.
    running: BTreeMap<(Instant, Id), (SlotId, Revision)>,
    /// The jobs that are being stored, or have ended since the last report.
    proved: Vec<JobReport>,
    serial: u64,
    heard: Option<OrderId>,
    report_due: Instant,
}

impl Host {
    pub(super) fn new(name: String, now: Instant) -> Self {
        let classes = Classes::from([("card".to_owned(), Class { gpus: 1, ..Class::default() })]);
        let keys = "input = 'tasks'\noutput = 'proofs'\ncomposer = 'nap'\nhardware = 'card'";
        let file = format!("name = 'bench'\n[stage.{STAGE}]\n{keys}");
        let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &classes).unwrap();
        let device = |place| {
            let gpu = Gpu { uuid: format!("GPU-{name}-{place}"), ..Gpu::default() };
            Device { gpu, health: Health::Well }
        };
        let (stages, devices) = (vec![STAGE.to_owned()], (0..GPUS).map(device).collect());
        let mut model = HostModel::from(HostInfo { stages, devices, ..HostInfo::default() });
        model.add_lanes(&pipeline, &classes, |stage| Some(stage.name.clone()));
        let offer = Offer { lanes: model.open_lanes(&pipeline, |_| true), ..Offer::default() };
        let me = Holder { incarnation: Id::named(&name), host: name };
        let (running, proved) = Default::default();
        Self { me, model, offer, running, proved, serial: 0, heard: None, report_due: now }
    }

    pub(super) fn member(&self) -> Member {
        let (holder, offer, lease) =
            (self.me.clone(), self.offer.clone(), Delivery::default().lease);
        Member { holder, role: Role::Agent, version: String::new(), lease, offer, process: None }
    }

    /// When a prover ends or a report is due.
    pub(super) fn due(&self) -> Instant {
        self.running.keys().next().map_or(self.report_due, |&(end, _)| end.min(self.report_due))
    }

    pub(super) fn is_full(&self) -> bool {
        self.running.len() == GPUS
    }

    /// It starts no staged task, so that every start is a decision of the scheduler.
    pub(super) fn on_orders(
        &mut self,
        orders: Orders,
        now: Instant,
        mut duration: impl FnMut() -> Duration,
    ) {
        let is_sound = orders.check.is_empty() && orders.release.is_empty() && !orders.wants_spec;
        assert!(is_sound, "the scheduler has lost track of a host: {orders:?}");
        self.heard = Some(orders.id);
        for Assignment { key, revision, devices, .. } in orders.start {
            let (lane, devices) = (self.model.lane_of(&key).unwrap(), devices.unwrap());
            let grant = self.model.slots.place(lane, &|device| devices.contains(&device));
            let slot = grant.expect("a task was assigned to a busy GPU").slot;
            self.running.insert((now + duration(), key.id), (slot, revision));
            self.report_due = self.report_due.min(now + CONFIRM_WITHIN);
        }
    }

    /// Frees the slot of a task that is proved by now.
    pub(super) fn take_proved(&mut self, now: Instant) -> Option<Id> {
        let first = self.running.first_entry().filter(|first| first.key().0 <= now)?;
        let ((_, task), (slot, assigned_at)) = first.remove_entry();
        self.model.slots.release(slot, Some(SlotState::Warm));
        self.proved.push(JobReport { task, assigned_at, state: JobState::Storing });
        Some(task)
    }

    pub(super) fn on_stored(&mut self, task: Id) {
        let job = self.proved.iter_mut().find(|job| job.task == task).unwrap();
        job.state = JobState::Ended { revision: None, holds_slot: false };
    }

    pub(super) fn report(&mut self, now: Instant) -> Report {
        (self.serial, self.report_due) = (self.serial + 1, now + REPORT_INTERVAL);
        let running = self.running.iter().map(|(&(_, task), &(_, assigned_at))| JobReport {
            task,
            assigned_at,
            state: JobState::Running,
        });
        let jobs = running.chain(self.proved.iter().copied()).collect();
        self.proved.retain(|job| job.state == JobState::Storing);
        Report {
            from: self.me.clone(),
            serial: self.serial,
            heard: self.heard,
            spec_version: 0,
            spec: (self.serial == 1).then(|| self.model.spec()),
            slots: self.model.slots.allocations(),
            jobs,
            next: Vec::new(),
            failing: Vec::new(),
            faulted: Vec::new(),
        }
    }
}
