//! The agents, and how far each of their workers is trusted.

use std::collections::{BTreeMap, BTreeSet};

use proofmill_ledger::membership::{Fleet, Member};
use proofmill_pipeline::task::{Id, Role};

use crate::agent_map::AgentMap;
use crate::host::Host;
use crate::lanes::{Lane, Standing};
use crate::protocol::FailingWorker;
use crate::quarantine::Quarantines;
use crate::slots::{Reserved, Room};

/// Agents are known by their incarnations.
#[derive(Default)]
pub(crate) struct FleetView {
    /// `None` until they are known.
    members: Option<Fleet>,
    agents: AgentMap<()>,
    by_name: BTreeMap<String, Id>,
    /// Those that report to this scheduler. The others claim tasks by themselves.
    pub hosts: AgentMap<Host>,
    /// Those of them that have a failing worker, or have had a fault of their own.
    pub troubled: BTreeSet<Id>,
    pub quarantines: Quarantines,
}

/// A worker that fits a lane.
#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub host: &'a str,
    /// `None` stands for the whole host.
    pub gpu: Option<&'a str>,
    pub standing: Standing,
}

impl FleetView {
    pub(crate) fn set_members(&mut self, fleet: Fleet) {
        let agents = || fleet.iter().filter(|(_, member)| member.role == Role::Agent);
        self.agents = agents().map(|(_, member)| (member.holder.incarnation, ())).collect();
        let named = agents().map(|(_, it)| (it.holder.host.clone(), it.holder.incarnation));
        self.by_name = named.collect();
        self.members = Some(fleet);
    }

    pub(crate) fn is_known(&self) -> bool {
        self.members.is_some()
    }

    pub(crate) fn is_gone(&self, agent: Id) -> bool {
        self.is_known() && !self.agents.contains_key(&agent)
    }

    pub(crate) fn named(&self, name: &str) -> Option<Id> {
        self.by_name.get(name).copied()
    }

    pub(crate) fn host_named(&self, name: &str) -> Option<&Host> {
        self.hosts.get(&self.named(name)?)
    }

    pub(crate) fn standing(&self, agent: Id, stage: &str, gpu: Option<&str>) -> Standing {
        let failing = || self.hosts.get(&agent)?.failing(stage, gpu);
        if self.quarantines.of(agent, stage, gpu).is_some() {
            Standing::Quarantined
        } else if failing().is_some_and(FailingWorker::is_suspect) {
            Standing::Suspect
        } else {
            Standing::Sound
        }
    }

    /// Every worker that fits a lane, busy or not.
    pub(crate) fn workers<'a>(
        &'a self,
        index: usize,
        lane: &'a Lane,
    ) -> impl Iterator<Item = Candidate<'a>> {
        self.agent_members().flat_map(move |member| self.workers_of(member, index, lane))
    }

    /// Whether some host has as many workers that `picks` picks as one task takes, busy or not.
    pub(crate) fn can_run(
        &self,
        (index, lane): (usize, &Lane),
        picks: impl Fn(Candidate) -> bool,
    ) -> bool {
        self.agent_members().any(|member| {
            let host = self.hosts.get(&member.holder.incarnation);
            let needed = host.map_or(1, |host| host.workers_per_task(index));
            self.workers_of(member, index, lane).filter(|&it| picks(it)).count() >= needed
        })
    }

    /// The best standing with which a lane's tasks can run. Nothing is known of the agents that do
    /// not report, and to trust them would leave none to work where all schedule for themselves.
    pub(crate) fn best_standing(&self, index: usize, lane: &Lane) -> Standing {
        let will_do = |&worst: &Standing| {
            self.can_run((index, lane), |it| {
                it.standing <= worst && self.host_named(it.host).is_some()
            })
        };
        let standings = [Standing::Sound, Standing::Suspect, Standing::Quarantined];
        standings.into_iter().find(will_do).unwrap_or_default()
    }

    /// The best room on a host, among the workers that are not paused and that `picks` picks.
    pub(crate) fn room(
        &self,
        agent: Id,
        (index, lane): (usize, &Lane),
        reserved: &mut Reserved,
        picks: impl Fn(Candidate) -> bool,
    ) -> Option<Room> {
        let host = self.hosts.get(&agent).filter(|_| !self.is_gone(agent))?;
        let own = *host.lanes.get(&index)?;
        let usable = |gpu| {
            let standing = self.standing(agent, &lane.stage, gpu);
            host.failing(&lane.stage, gpu).is_none_or(|failing| !failing.paused)
                && picks(Candidate { host: &host.name, gpu, standing })
        };
        let slots = &host.model.slots;
        if slots.requests[own].class.gpus == 0 && !usable(None) {
            return None;
        }
        slots.find(own, &|device| usable(Some(host.uuid(device))), reserved)
    }

    /// Room on a worker that `is_due` picks. A task of several GPUs gets trusted ones beside it if
    /// it can, or a good GPU would only ever be tried with the bad one that it was blamed for.
    pub(crate) fn room_for_trial(
        &self,
        agent: Id,
        (index, lane): (usize, &Lane),
        is_due: impl Fn(Candidate) -> bool,
    ) -> Option<Room> {
        let host = self.hosts.get(&agent)?;
        let room = |is_tried: &dyn Fn(Candidate) -> bool| {
            let is_partner = |it: Candidate| it.gpu.is_some() && it.standing <= lane.trusted;
            let picks = |it: Candidate| is_tried(it) || is_partner(it);
            let is_distrusted = |&device: &usize| {
                self.standing(agent, &lane.stage, Some(host.uuid(device))) > lane.trusted
            };
            self.room(agent, (index, lane), &mut Reserved::default(), picks)
                .filter(|room| room.devices.is_empty() || room.devices.iter().any(is_distrusted))
        };
        let alone = |gpu| room(&|it| it.gpu == gpu && is_due(it));
        host.workers(index).find_map(alone).or_else(|| room(&is_due))
    }

    fn agent_members(&self) -> impl Iterator<Item = &Member> {
        let members = self.members.iter().flat_map(|members| members.values());
        members.filter(|member| member.role == Role::Agent)
    }

    fn workers_of<'a>(
        &'a self,
        Member { holder, offer, .. }: &'a Member,
        index: usize,
        lane: &'a Lane,
    ) -> impl Iterator<Item = Candidate<'a>> {
        let host = self.hosts.get(&holder.incarnation);
        let whole = (host.is_none() && offer.serves(&lane.stage, &lane.name)).then_some(None);
        let gpus = host.into_iter().flat_map(move |host| host.workers(index)).chain(whole);
        gpus.map(move |gpu| {
            let standing = self.standing(holder.incarnation, &lane.stage, gpu);
            Candidate { host: &holder.host, gpu, standing }
        })
    }
}
