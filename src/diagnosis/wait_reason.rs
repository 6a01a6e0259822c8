//! What one task waits for.

use std::collections::BTreeMap;

use proofmill_agent::{HostInfo, Unschedulable};
use proofmill_collector::disputes;
use proofmill_ledger::membership::Member;
use proofmill_ledger::{Backpressure, RoutingTable};
use proofmill_pipeline::file::{Pipeline, Stage};
use proofmill_pipeline::task::{Holder, Role, State, Task, Timestamp};
use proofmill_store::{Key, Kind, NONE};
use serde::Deserialize;

use super::finding::WaitReason;

pub(super) struct Fleet<'a> {
    pipeline: &'a Pipeline,
    table: &'a RoutingTable,
    members: &'a [Member],
    /// The `HostInfo` of an agent of another version may not be readable.
    agents: Vec<(&'a Member, Option<HostInfo>)>,
    pressure: &'a Backpressure,
    /// How many tasks of each stage are running.
    in_flight: BTreeMap<&'a str, u32>,
}

impl<'a> Fleet<'a> {
    pub(super) fn new(
        pipeline: &'a Pipeline,
        table: &'a RoutingTable,
        members: &'a [Member],
        pressure: &'a Backpressure,
        tasks: &'a [(Key, Task)],
    ) -> Self {
        let agents = members.iter().filter(|member| member.role == Role::Agent);
        let info = |member: &Member| HostInfo::deserialize(&member.offer.advert).ok();
        let agents = agents.map(|member| (member, info(member))).collect();
        let mut in_flight = BTreeMap::new();
        for (key, _) in tasks.iter().filter(|(_, task)| matches!(task.state, State::Running(_))) {
            *in_flight.entry(key.reader.as_str()).or_default() += 1;
        }
        Self { pipeline, table, members, agents, pressure, in_flight }
    }

    /// `None` for a collector input that waits with its group.
    pub(super) fn wait_reason(&self, key: &Key, task: &Task) -> Option<(WaitReason, String)> {
        let stage = self.pipeline.stage(&key.reader).filter(|_| key.kind == Kind::Task);
        let is_gathered = key.kind == Kind::Input
            && self.pipeline.collectors.iter().any(|collector| collector.name == key.reader);
        Some(match (&task.state, stage) {
            (State::Dead(reason), _) => (WaitReason::Dead, format!("is dead: {reason}")),
            (State::Kept(_), _) => return None,
            _ if is_gathered => return None,
            (_, None) if !self.is_served(&key.reader, &key.lane) => self.orphan(&key.reader),
            (State::Finished { by, .. }, _) => {
                (WaitReason::Running, format!("was proved on {}, and is being passed on", by.host))
            }
            (State::Running(holders), _) => self.run(holders, task),
            (State::Ready { .. }, Some(stage)) => self.wait(stage, &key.lane, task),
            (State::Ready { .. }, None) => {
                (WaitReason::Queued, "waits for the hosts whose pipeline file has it".to_owned())
            }
        })
    }

    /// The end of a sentence that says why nobody acts for `collector`, if nobody does.
    pub(super) fn absence(&self, collector: &str) -> String {
        if self.is_served(collector, NONE) {
            return String::new();
        }
        let dispute = self.members.iter().find_map(|member| {
            let mut disputes = disputes(member, self.table).into_iter();
            let (_, why) = disputes.find(|(name, _)| name == collector)?;
            Some(format!("; `{}` has stopped serving it, as {why}", member.holder.host))
        });
        dispute.unwrap_or("; no collector is running".to_owned())
    }

    fn is_served(&self, reader: &str, lane: &str) -> bool {
        self.members.iter().any(|member| member.offer.serves(reader, lane))
    }

    fn orphan(&self, reader: &str) -> (WaitReason, String) {
        let why = match self.table.route(reader) {
            Some(_) => "is not in this pipeline file",
            None => "has been retired",
        };
        let remedy = format!("bring it back, or run `proofmill forget {reader} --drop`");
        let why =
            format!("is left without a stage: it {why}, and no live host serves it; {remedy}");
        (WaitReason::Orphaned, why)
    }

    fn run(&self, holders: &[Holder], task: &Task) -> (WaitReason, String) {
        let hosts: Vec<_> = holders.iter().map(|holder| holder.host.as_str()).collect();
        let silent = self.agents.iter().all(|(member, _)| !holders.contains(&member.holder));
        let but = if silent { ", which has gone silent" } else { "" };
        let hosts = hosts.join(" and ");
        (WaitReason::Running, format!("is in attempt {} on {hosts}{but}", task.failed + 1))
    }

    fn wait(&self, stage: &Stage, lane: &str, task: &Task) -> (WaitReason, String) {
        let agents = self.agents.iter().map(|(member, _)| member);
        let mut able = agents.filter(|agent| agent.offer.serves(&stage.name, lane)).peekable();
        if able.peek().is_none() {
            return self.unschedulable(stage, if lane == NONE { &stage.hardware } else { lane });
        }
        if able.all(|agent| !task.wants_result_from(&agent.holder.host)) {
            let (has, wants) = (task.accepted.len(), stage.redundancy.accept);
            let why = format!("waits for another host: it has {has} of {wants} results");
            return (WaitReason::Unfit, why);
        }
        if !self.pressure.admits(&stage.output, task.message.lineage.blocks.first) {
            return (WaitReason::Held, format!("waits for room in the queue `{}`", stage.output));
        }
        let last = task.history.last().filter(|_| task.failed > 0);
        let after = last.map(|last| {
            format!(", after attempt {} failed on {}: {}", task.failed, last.host, last.failure)
        });
        let running = self.in_flight.get(stage.name.as_str()).copied().unwrap_or(0);
        let what = if let State::Ready { backoff } = task.state
            && !backoff.is_zero()
            && let Some(left) = backoff.checked_sub(Timestamp::now().since(task.queued))
        {
            format!("its retry, which is due in {:.0}s", left.as_secs_f64().ceil())
        } else if let Some(limit) = stage.max_in_flight.filter(|limit| running >= limit.get()) {
            format!("its turn under the stage's max_in_flight of {limit}")
        } else {
            "a free slot".to_owned()
        };
        (WaitReason::Queued, format!("waits for {what}{}", after.unwrap_or_default()))
    }

    /// The nearest that any live host comes to running the class.
    fn unschedulable(&self, stage: &Stage, name: &str) -> (WaitReason, String) {
        let hosts = || self.agents.iter().filter_map(|(_, info)| info.as_ref());
        let class = self.pipeline.classes.get(name);
        let class = class.or_else(|| hosts().find_map(|host| host.classes.get(name)));
        let nearest = class.and_then(|class| {
            hosts().filter_map(|host| host.why_unschedulable(stage, class)).min()
        });
        let state = match nearest {
            Some(Unschedulable::Unwell(_)) => WaitReason::Unhealthy,
            _ => WaitReason::Unfit,
        };
        let why = match nearest {
            Some(unschedulable) => unschedulable.to_string(),
            None if self.agents.is_empty() => "no agent is running".to_owned(),
            None => "no live host both knows that class and fits it".to_owned(),
        };
        (state, format!("waits for a host of class `{name}`: {why}"))
    }
}
