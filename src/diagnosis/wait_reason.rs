//! What one task waits for, in words.

use std::time::Instant;

use proofmill_agent::{HostInfo, Unready, Unschedulable};
use proofmill_collector::disputes;
use proofmill_ledger::membership::Member;
use proofmill_ledger::{Backpressure, RoutingTable};
use proofmill_pipeline::file::{Class, Pipeline, Stage};
use proofmill_pipeline::task::{Holder, Role, State, Task, Timestamp};
use proofmill_scheduler::{Explainer, QuarantinedWorker, Wait};
use proofmill_store::{Key, Kind, NONE};
use serde::Deserialize;

use super::finding::WaitReason;

pub(super) struct Fleet<'a> {
    pipeline: &'a Pipeline,
    table: &'a RoutingTable,
    members: &'a [Member],
    /// The `HostInfo` of an agent of another version may not be readable.
    agents: Vec<(&'a Member, Option<HostInfo>)>,
    explainer: Explainer,
}

impl<'a> Fleet<'a> {
    pub(super) fn new(
        pipeline: &'a Pipeline,
        table: &'a RoutingTable,
        members: &'a [Member],
        quarantined: &[QuarantinedWorker],
        pressure: Backpressure,
        tasks: &'a [(Key, Task)],
    ) -> Self {
        let agents = members.iter().filter(|member| member.role == Role::Agent);
        let info = |member: &Member| HostInfo::deserialize(&member.offer.advert).ok();
        let agents = agents.map(|member| (member, info(member))).collect();
        let (now, of_stages) =
            (Timestamp::now(), tasks.iter().filter(|(key, _)| key.kind == Kind::Task));
        let aged = of_stages.map(|(key, task)| (key, task, now.since(task.queued)));
        let explainer =
            Explainer::new(pipeline, members, quarantined, pressure, aged, Instant::now());
        Self { pipeline, table, members, agents, explainer }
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
            (State::Ready { .. }, Some(stage)) => self.wait(stage, key, task),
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

    fn wait(&self, stage: &Stage, key: &Key, task: &Task) -> (WaitReason, String) {
        let what = match self.explainer.why(key.id).unwrap_or(Wait::Slot) {
            Wait::NoHost => {
                return self.unschedulable(
                    stage,
                    if key.lane == NONE { &stage.hardware } else { &key.lane },
                );
            }
            Wait::AnotherResult => {
                let (has, wants) = (task.accepted.len(), stage.redundancy.accept);
                return (
                    WaitReason::Unfit,
                    format!("waits for another host: it has {has} of {wants} results"),
                );
            }
            Wait::Backpressure => {
                return (
                    WaitReason::Held,
                    format!("waits for room in the queue `{}`", stage.output),
                );
            }
            Wait::GivingUp => {
                "the scheduler to give it up, or to find a worker at fault".to_owned()
            }
            Wait::Backoff(left) => {
                format!("its retry, which is due in {:.0}s", left.as_secs_f64().ceil())
            }
            Wait::MaxInFlight(limit) => {
                format!("its turn under the stage's max_in_flight of {limit}")
            }
            Wait::UntriedWorker => "a free slot on a worker that has not failed it".to_owned(),
            Wait::Slot => "a free slot".to_owned(),
        };
        let last = task.history.last().filter(|_| task.failed > 0);
        let after = last.map(|last| {
            format!(", after attempt {} failed on {}: {}", task.failed, last.host, last.failure)
        });
        (WaitReason::Queued, format!("waits for {what}{}", after.unwrap_or_default()))
    }

    /// A host that fits the class and is not ready for the stage. One that soon may be comes first.
    fn unready(&self, stage: &Stage, class: &Class) -> Option<(&str, Unready)> {
        let fits = |info: &HostInfo| info.why_unschedulable(stage, class).is_none();
        let fitting = self.agents.iter().filter(|(_, info)| info.as_ref().is_some_and(fits));
        let unready = fitting.filter_map(|(member, _)| {
            Some((
                &*member.holder.host,
                Unready::in_advert(&member.offer.advert).remove(&stage.name)?,
            ))
        });
        unready.min_by_key(|(_, unready)| unready.lasting)
    }

    /// The nearest that any live host comes to running the class.
    fn unschedulable(&self, stage: &Stage, name: &str) -> (WaitReason, String) {
        let hosts = || self.agents.iter().filter_map(|(_, info)| info.as_ref());
        let class = self.pipeline.classes.get(name);
        let class = class.or_else(|| hosts().find_map(|host| host.classes.get(name)));
        if let Some((host, Unready { why, lasting, .. })) =
            class.and_then(|it| self.unready(stage, it))
        {
            let state = if lasting { WaitReason::Unfit } else { WaitReason::Queued };
            return (state, format!("waits for {host} to get ready: {why}"));
        }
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
