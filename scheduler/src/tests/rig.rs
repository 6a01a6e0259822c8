//! A scheduler, with agents that do as they are told. Tasks are known by number.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use proofmill_hwprofiles::{Gpu, Health};
use proofmill_ledger::Cancel;
use proofmill_ledger::membership::{Member, Offer};
use proofmill_pipeline::file::{Classes, Pipeline, Program, Stage};
use proofmill_pipeline::task::{
    Blocks, FailedAttempt, Failure, Holder, Id, Lineage, Message, Role, Share, State, Task,
};
use proofmill_store::{Entry, Event, Key, Kind, Record, encode};

use crate::protocol::{FailingWorker, JobReport, JobState, OrderId, Orders, Report, Worker};
use crate::{Action, Device, HostInfo, HostModel, Recovery, Scheduler, SlotId, SlotState};

pub(super) struct Rig {
    pub scheduler: Scheduler,
    pub agents: BTreeMap<String, Agent>,
    pipeline: Pipeline,
    pub now: Instant,
    revision: u64,
    keys: BTreeMap<u64, Key>,
    pub quarantined: Vec<Key>,
}

#[derive(Default)]
pub(super) struct Agent {
    model: HostModel,
    heard: Option<OrderId>,
    serial: u64,
    jobs: BTreeMap<Id, (SlotId, JobReport)>,
    ended: Vec<JobReport>,
    next: Vec<Id>,
    pub failing: Vec<FailingWorker>,
    pub faulted: Vec<Id>,
    /// Whether the orders for it are lost.
    pub deaf: bool,
}

pub(super) fn holder(host: &str) -> Holder {
    Holder { host: host.to_owned(), incarnation: Id::named(host) }
}

pub(super) fn id(number: u64) -> Id {
    Id::named("task").nth(number)
}

pub(super) fn task(block: u64) -> Task {
    let (blocks, origin) = (Blocks::one(block), Id::named("origin"));
    let (fork, round, partial, trace) = Default::default();
    let lineage = Lineage { blocks, fork, origin, share: Share::WHOLE, round, partial, trace };
    let (queue, from, payload, attachments) = Default::default();
    Task::new(Message { id: origin, queue, from, lineage, payload, attachments })
}

pub(super) fn running(block: u64, host: &str) -> Task {
    Task { state: State::Running(vec![holder(host)]), ..task(block) }
}

/// A task of block 1 that failed on these workers: `host`, or `host/gpu`.
pub(super) fn failed_on(workers: &[&str], failure: &Failure) -> Task {
    let attempt = |worker: &&str| {
        let mut parts = worker.split('/').map(str::to_owned);
        let (host, gpus) = (parts.next().unwrap(), parts.collect());
        FailedAttempt { host, gpus, failure: failure.clone(), account: Default::default() }
    };
    Task { failed: workers.len() as u32, history: workers.iter().map(attempt).collect(), ..task(1) }
}

/// The worker of the stage `a` that takes no GPU, after it failed these tasks.
pub(super) fn failing(tasks: impl IntoIterator<Item = u64>) -> Vec<FailingWorker> {
    let (worker, tasks) =
        (Worker { stage: "a".into(), gpu: None }, tasks.into_iter().map(id).collect());
    vec![FailingWorker { worker, tasks, failure: "it failed".into(), paused: false }]
}

impl Rig {
    /// `keys` are those of the stage `a`, whose outputs `b` reads. The replay has yet to end.
    pub(super) fn replaying(keys: &str) -> Self {
        let file = format!(
            "name = 'p'\n[class.pair]\ngpus = 2\n\
             [stage.a]\ninput = 'blocks'\noutput = 'parts'\ncommand = ['x']\n{keys}\n\
             [stage.b]\ninput = 'parts'\noutput = 'final'\ncommand = ['x']"
        );
        let gpu = Classes::from([(
            "gpu".into(),
            proofmill_pipeline::file::Class { gpus: 1, ..Default::default() },
        )]);
        let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &gpu).unwrap();
        let scheduler = Scheduler::new(Id::named("term"), pipeline.delivery);
        let (agents, revision, keys, quarantined) = Default::default();
        Self { scheduler, agents, pipeline, now: Instant::now(), revision, keys, quarantined }
    }

    /// With these hosts of one CPU slot each.
    pub(super) fn new(keys: &str, hosts: &[&str]) -> Self {
        let mut rig = Self::replaying(keys);
        rig.observe(Event::CaughtUp);
        hosts.iter().for_each(|host| rig.join(host, 1, &[]));
        rig
    }

    /// `gpus` are their sizes in GB. They are named by their places.
    pub(super) fn join(&mut self, name: &str, slots: u32, gpus: &[u64]) {
        let device = |(index, size): (usize, &u64)| Device {
            gpu: Gpu { uuid: index.to_string(), memory: Some(size << 30), ..Gpu::default() },
            health: Health::Well,
        };
        let (stages, devices) =
            (vec!["a".into(), "b".into()], gpus.iter().enumerate().map(device).collect());
        let mut model = HostModel::from(HostInfo { stages, devices, slots, ..HostInfo::default() });
        let resident = |stage: &Stage| {
            matches!(stage.program, Program::Resident(_)).then(|| stage.name.clone())
        };
        model.add_lanes(&self.pipeline, &self.pipeline.classes, resident);
        self.agents.insert(name.to_owned(), Agent { model, ..Agent::default() });
        self.publish_members();
        self.report(name);
    }

    /// Has a host report that it is running the setups of its stages.
    pub(super) fn set_up(&mut self, name: &str) {
        let agent = self.agents.get_mut(name).unwrap();
        agent.model.lanes.iter_mut().for_each(|lane| (lane.open, lane.coming) = (false, true));
        self.report(name);
    }

    pub(super) fn leave(&mut self, name: &str) {
        self.agents.remove(name);
        self.publish_members();
    }

    fn publish_members(&mut self) {
        let member = |(name, agent): (&String, &mut Agent)| {
            let lanes = agent.model.open_lanes(&self.pipeline, |_| true);
            let (version, lease, process, advert) = Default::default();
            let (holder, offer) = (holder(name), Offer { lanes, advert });
            (Id::named(name), Member { holder, role: Role::Agent, version, lease, offer, process })
        };
        let fleet: BTreeMap<_, _> = self.agents.iter_mut().map(member).collect();
        self.scheduler.on_fleet(fleet.into(), self.now);
    }

    pub(super) fn report(&mut self, name: &str) {
        let agent = self.agents.get_mut(name).unwrap();
        agent.serial += 1;
        let report = Report {
            from: holder(name),
            serial: agent.serial,
            heard: agent.heard,
            spec_version: 1,
            spec: (agent.serial == 1 || agent.model.lanes[0].coming).then(|| agent.model.spec()),
            slots: agent.model.slots.allocations(),
            jobs: agent.jobs.values().map(|&(_, job)| job).chain(agent.ended.drain(..)).collect(),
            next: agent.next.clone(),
            failing: agent.failing.clone(),
            faulted: agent.faulted.clone(),
        };
        self.scheduler.on_report(report, self.now);
    }

    /// Ends a host's job, whose record is gone, and reports that.
    pub(super) fn end(&mut self, name: &str, number: u64, left: SlotState, holds_slot: bool) {
        let agent = self.agents.get_mut(name).unwrap();
        let (slot, job) = agent.jobs.remove(&id(number)).unwrap();
        agent.model.slots.release(slot, Some(left));
        agent
            .ended
            .push(JobReport { state: JobState::Ended { revision: None, holds_slot }, ..job });
        self.report(name);
    }

    /// Ends a host's job, and has the watch show that too.
    pub(super) fn finish(&mut self, name: &str, number: u64) {
        self.end(name, number, SlotState::Nothing, false);
        self.remove(number);
    }

    pub(super) fn observe(&mut self, event: Event) {
        self.scheduler.observe(&event, self.now).unwrap();
    }

    /// `place` is a stage, or `stage/class`.
    pub(super) fn put(&mut self, place: &str, number: u64, task: Task) {
        let (stage, lane) = place.split_once('/').unwrap_or((place, "_"));
        let key = Key { lane: lane.to_owned(), ..Key::of(Kind::Task, stage, id(number)) };
        self.keys.insert(number, key.clone());
        self.write(key, &task);
    }

    pub(super) fn remove(&mut self, number: u64) {
        self.observe(Event::Removed(self.keys[&number].clone(), self.revision));
    }

    pub(super) fn cancel(&mut self, fork: u32, from: u64) {
        let record =
            serde_json::json!({ "fork": fork, "from": from, "mailbox_end": 0, "author": id(0) });
        self.write(Key::named(Cancel::KIND, &fork.to_string()), &record);
    }

    fn write(&mut self, key: Key, record: &impl serde::Serialize) {
        self.revision += 1;
        self.observe(Event::Put(Entry { key, revision: self.revision, value: encode(record) }));
    }

    /// Lets time pass, in which the agents that can hear report as usual, and gives what is then due.
    pub(super) fn after(&mut self, millis: u64) -> String {
        self.now += Duration::from_millis(millis);
        let awake =
            self.agents.iter().filter(|(_, agent)| !agent.deaf).map(|(name, _)| name.clone());
        awake.collect::<Vec<_>>().iter().for_each(|name| self.report(name));
        self.due()
    }

    /// What is due, but for next tasks.
    pub(super) fn due(&mut self) -> String {
        let mut said = self.all_due();
        said.retain(|it| !it.contains("next"));
        said.join(", ")
    }

    pub(super) fn all_due(&mut self) -> Vec<String> {
        let mut said = Vec::new();
        for action in self.scheduler.actions(self.now) {
            match action {
                Action::Send(to, orders) => self.deliver(to, orders, &mut said),
                Action::Recover(key, recovery) => said.push(match recovery {
                    Recovery::Free(_) => format!("free {}", number(key.id)),
                    Recovery::GiveUp(_) => format!("give up {}", number(key.id)),
                    other => format!("{other:?} {}", number(key.id)),
                }),
                Action::Quarantine(record) => {
                    said.push(format!("quarantine {}", record.holder.host));
                    self.quarantined.push(record.key());
                    self.write(record.key(), &record);
                }
                Action::Release(key) => {
                    said.push("release a worker".to_owned());
                    self.observe(Event::Removed(key, self.revision));
                }
            }
        }
        said
    }

    fn deliver(&mut self, to: Id, orders: Orders, said: &mut Vec<String>) {
        let Some((name, agent)) = self.agents.iter_mut().find(|(name, _)| Id::named(name) == to)
        else {
            return;
        };
        for start in &orders.start {
            let devices = start.devices.clone().unwrap();
            let gpus: String = devices.iter().map(|device| format!("/{device}")).collect();
            let verb = if start.trial { "tries" } else { "starts" };
            said.push(format!("{name}{gpus} {verb} {}", number(start.key.id)));
            if !agent.deaf {
                let lane = agent.model.lane_of(&start.key).unwrap();
                let grant = agent.model.slots.place(lane, &|it| devices.contains(&it)).unwrap();
                let job = JobReport {
                    task: start.key.id,
                    assigned_at: start.revision,
                    state: JobState::Running,
                };
                agent.jobs.insert(start.key.id, (grant.slot, job));
            }
        }
        said.extend(orders.check.iter().map(|&task| format!("{name} checks {}", number(task))));
        said.extend(orders.release.iter().map(|key| format!("{name} releases {}", number(key.id))));
        said.extend(
            orders.hand_back.iter().map(|&task| format!("{name} hands back {}", number(task))),
        );
        said.extend(orders.forgive.iter().map(|_| format!("{name} is forgiven")));
        let next = orders.next.map(|next| Vec::from_iter(next.iter().map(|it| it.key.id)));
        said.extend(
            next.iter().map(|it| {
                format!("{name} next {:?}", Vec::from_iter(it.iter().copied().map(number)))
            }),
        );
        if !agent.deaf {
            (agent.heard, agent.next) = (Some(orders.id), next.unwrap_or(agent.next.clone()));
        }
    }
}

fn number(task: Id) -> u64 {
    (0..100).find(|&number| id(number) == task).unwrap()
}
