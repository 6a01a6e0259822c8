//! All that `status` says, in the shape of its JSON.

use std::collections::BTreeMap;

use proofmill_agent::{Device, HostInfo, Unready, drained_hosts};
use proofmill_collector::Strategies;
use proofmill_hwprofiles::Health;
use proofmill_ledger::membership::{FormatStatus, Member, format_status};
use proofmill_ledger::{Ledger, Rejected, rollback};
use proofmill_pipeline::task::{Id, Role, State, Task, Timestamp};
use proofmill_scheduler::{Evidence, QuarantinedWorker};
use proofmill_store::{Key, Record, Result, scan};
use serde::{Deserialize, Serialize};

use crate::diagnosis::{Diagnosis, Finding, WaitReason, diagnose, root_cause};

#[derive(Serialize)]
pub(super) struct Report {
    /// What holds up the chain.
    pub cause: Option<Finding>,
    /// The collectors that wait for it.
    pub waiting: Vec<Finding>,
    /// Where hosts, or this command's own file, differ from what is in force.
    pub disagreements: Vec<String>,
    pub hosts: Vec<Host>,
    /// The member that assigns tasks, and the one that would take its place.
    pub scheduler: Option<String>,
    pub standby: Option<String>,
    pub unready: Vec<UnreadyHost>,
    pub quarantined_workers: Vec<Worker>,
    pub queues: Vec<Queue>,
    pub dead: Vec<Finding>,
    pub orphaned: Vec<Finding>,
    /// Messages and records that could not be read.
    pub quarantined: Vec<Quarantined>,
    pub format: FormatStatus,
    /// How long ago the store went back in time, if that was within a day.
    pub rollback_seconds: Option<u64>,
}

#[derive(Serialize)]
pub(super) struct Quarantined {
    pub id: Id,
    pub reason: String,
}

/// A host that takes none of a stage's tasks for now.
#[derive(Serialize)]
pub(super) struct UnreadyHost {
    pub host: String,
    pub stage: String,
    pub why: String,
}

#[derive(Serialize)]
pub(super) struct Worker {
    #[serde(skip)]
    pub name: String,
    pub host: String,
    pub stage: String,
    pub gpu: Option<String>,
    pub failure: String,
    pub evidence: Vec<Evidence>,
}

#[derive(Serialize)]
pub(super) struct Host {
    pub name: String,
    pub role: Role,
    pub version: String,
    pub draining: bool,
    /// The tasks that it is running.
    pub running: usize,
    pub cpu_slots: Option<u32>,
    pub serves: Vec<String>,
    pub gpus: Vec<Gpu>,
}

#[derive(Serialize)]
pub(super) struct Gpu {
    pub uuid: String,
    pub name: Option<String>,
    pub memory_mib: Option<u64>,
    pub health: &'static str,
    pub reason: Option<String>,
}

/// What one reader has yet to take from one queue.
#[derive(Default, Serialize)]
pub(super) struct Queue {
    pub queue: String,
    pub reader: String,
    pub waiting: usize,
    pub running: usize,
    pub dead: usize,
    /// Of the tasks that wait or run: the lowest block, and the longest time since one became ready.
    pub oldest_block: Option<u64>,
    pub oldest_seconds: Option<u64>,
}

impl Report {
    pub(super) async fn gather(ledger: &Ledger, strategies: &Strategies) -> Result<Self> {
        let (diagnosis, drained) =
            (diagnose(ledger, strategies).await?, drained_hosts(ledger).await?);
        let Diagnosis { findings, members, election, tasks, table, .. } = &diagnosis;
        let mut causes = root_cause(findings, table, ledger.pipeline()).into_iter().cloned();
        let rollback = rollback::noted(&ledger.records).await?;
        let all = |state| findings.iter().filter(|each| each.state == state).cloned().collect();
        Ok(Self {
            cause: causes.next(),
            waiting: causes.collect(),
            disagreements: diagnosis.disputes().chain(ledger.config.drift().await?).collect(),
            hosts: hosts(members, tasks, &drained),
            scheduler: election.active.clone().map(|holder| holder.host),
            standby: election.standby.clone().map(|holder| holder.host),
            unready: members.iter().flat_map(unready).collect(),
            quarantined_workers: diagnosis.quarantined.iter().map(Worker::from).collect(),
            queues: queues(&diagnosis, Timestamp::now()),
            dead: all(WaitReason::Dead),
            orphaned: all(WaitReason::Orphaned),
            quarantined: quarantined(ledger).await?,
            format: format_status(ledger).await?,
            rollback_seconds: rollback.map(|noted| Timestamp::now().since(noted).as_secs()),
        })
    }
}

async fn quarantined(ledger: &Ledger) -> Result<Vec<Quarantined>> {
    scan(ledger.records.watch(vec![Rejected::filter()]), |entry| {
        let Rejected { reason, routine, .. } = entry.decode()?;
        Ok((!routine).then_some(Quarantined { id: entry.key.id, reason }))
    })
    .await
}

fn hosts(members: &[Member], tasks: &[(Key, Task)], drained: &[String]) -> Vec<Host> {
    let mut running = BTreeMap::<_, usize>::new();
    for holder in tasks.iter().flat_map(|(_, task)| task.holders()) {
        *running.entry(holder.incarnation).or_default() += 1;
    }
    let host = |Member { holder, role, version, offer, .. }: &Member| {
        let is_agent = *role == Role::Agent;
        let info = HostInfo::deserialize(&offer.advert).ok().filter(|_| is_agent);
        let cpu_slots = info.as_ref().map(|info| info.slots);
        let HostInfo { stages, devices, draining, .. } = info.unwrap_or_default();
        Host {
            name: holder.host.clone(),
            role: *role,
            version: version.clone(),
            draining: draining || is_agent && drained.contains(&holder.host),
            running: running.get(&holder.incarnation).copied().unwrap_or(0),
            cpu_slots,
            serves: if stages.is_empty() { offer.lanes.keys().cloned().collect() } else { stages },
            gpus: devices.into_iter().map(Gpu::from).collect(),
        }
    };
    members.iter().map(host).collect()
}

fn unready(member: &Member) -> impl Iterator<Item = UnreadyHost> {
    let stages = Unready::in_advert(&member.offer.advert).into_iter();
    stages.map(|(stage, Unready { why, .. })| UnreadyHost {
        host: member.holder.host.clone(),
        stage,
        why,
    })
}

impl From<&QuarantinedWorker> for Worker {
    fn from(record: &QuarantinedWorker) -> Self {
        let QuarantinedWorker { holder, worker, failure, evidence, .. } = record.clone();
        let (name, host) = (record.to_string(), holder.host);
        Self { name, host, stage: worker.stage, gpu: worker.gpu, failure, evidence }
    }
}

impl From<Device> for Gpu {
    fn from(Device { gpu, health }: Device) -> Self {
        let (health, reason) = match health {
            Health::Well => ("well", None),
            Health::Paused(reason) => ("paused", Some(reason)),
            Health::SetAside(reason) => ("set_aside", Some(reason)),
        };
        let memory_mib = gpu.memory.map(|bytes| bytes >> 20);
        Self { uuid: gpu.uuid, name: gpu.name, memory_mib, health, reason }
    }
}

fn queues(diagnosis: &Diagnosis, now: Timestamp) -> Vec<Queue> {
    let routes = diagnosis.table.routes();
    let read = routes.flat_map(|route| route.inputs.iter().map(move |queue| (queue, &route.name)));
    let mut queues: BTreeMap<_, _> = read.map(|place| (place, Queue::default())).collect();
    for (key, task) in &diagnosis.tasks {
        queues.entry((&task.message.queue, &key.reader)).or_default().count(task, now);
    }
    let named = |((queue, reader), counts): ((&String, &String), _)| Queue {
        queue: queue.clone(),
        reader: reader.clone(),
        ..counts
    };
    queues.into_iter().map(named).collect()
}

impl Queue {
    fn count(&mut self, task: &Task, now: Timestamp) {
        match task.state {
            State::Kept(_) => return,
            State::Dead(_) => return self.dead += 1,
            State::Ready { .. } => self.waiting += 1,
            State::Running(_) | State::Finished { .. } => self.running += 1,
        }
        let block = task.message.lineage.blocks.first;
        self.oldest_block = Some(self.oldest_block.map_or(block, |oldest| oldest.min(block)));
        self.oldest_seconds = self.oldest_seconds.max(Some(now.since(task.queued).as_secs()));
    }
}
