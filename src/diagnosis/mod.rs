//! What each unfinished block waits for, from a look at the ledger.

mod finding;
mod root_cause;
mod wait_reason;

use std::collections::{BTreeMap, BTreeSet};

use proofmill_collector::{Strategies, Wait, disputes};
use proofmill_ledger::membership::{Election, Member, live_election, live_members};
use proofmill_ledger::{Backlog, Backpressure, Ledger, RoutingTable};
use proofmill_pipeline::task::{Blocks, ResourceUsage, State, Task};
use proofmill_scheduler::QuarantinedWorker;
use proofmill_store::{Key, Record, Result};

pub(crate) use self::finding::{Finding, WaitReason};
pub(crate) use self::root_cause::root_cause;
use self::wait_reason::Fleet;

pub(crate) struct Diagnosis {
    /// Oldest block first. Within a block, causes come before what they hold up.
    pub findings: Vec<Finding>,
    /// Whether anything will happen with no new input and no new host.
    pub has_work: bool,
    pub members: Vec<Member>,
    pub election: Election,
    pub quarantined: Vec<QuarantinedWorker>,
    /// Without their payloads, attachments and logs.
    pub tasks: Vec<(Key, Task)>,
    pub table: RoutingTable,
}

/// Says what follows from an election that nobody has won.
pub(crate) fn without_scheduler(has_agents: bool) -> &'static str {
    match has_agents {
        true => "No scheduler is up, so each agent claims tasks for itself.",
        false => "No scheduler is up.",
    }
}

impl Diagnosis {
    /// A line for each collector that a host has stopped serving. Escape it before showing it.
    pub(crate) fn disputes(&self) -> impl Iterator<Item = String> {
        self.members.iter().flat_map(|member| {
            disputes(member, &self.table).into_iter().map(|(collector, why)| {
                format!("`{}` has stopped serving `{collector}`: {why}", member.holder.host)
            })
        })
    }
}

pub(crate) async fn diagnose(ledger: &Ledger, strategies: &Strategies) -> Result<Diagnosis> {
    let (members, table) =
        (live_members(&ledger.records).await?, ledger.routing.latest_table().await?);
    let pressure = ledger.records.get::<Backpressure>(&Backpressure::sole()).await?;
    let pressure = pressure.map(|stored| stored.record).unwrap_or_default();
    let tasks = ledger.tasks.scan(|key, task| Some((key.clone(), without_data(task)))).await?;
    let election = live_election(&ledger.records, &members).await?;
    let mut quarantined = ledger.records.list::<QuarantinedWorker>().await?;
    quarantined.retain(|record| members.iter().any(|member| member.holder == record.holder));
    let fleet =
        Fleet::new(ledger.pipeline(), &table, &members, &quarantined, pressure.clone(), &tasks);

    let (mut findings, mut backlog) = (Vec::new(), Backlog::new(&ledger.routing)?);
    for (key, task) in &tasks {
        backlog.count(key, task);
        findings.extend(fleet.wait_reason(key, task).map(|(state, why)| Finding {
            tasks: vec![key.id],
            ..Finding::new(task.message.lineage.blocks, state, &key.reader, why)
        }));
    }
    let status = proofmill_collector::status(ledger, strategies).await?;
    for Wait { collector, waiting } in status.waits {
        let why = format!("waits for {}{}", waiting.what, fleet.absence(&collector));
        let finding =
            Finding::new(Blocks::one(waiting.block), WaitReason::Gathering, &collector, why);
        findings.push(Finding { lacks: waiting.lacks, ..finding });
    }
    findings.extend(missing(ledger, &table, &findings, &tasks).await?);

    findings.sort();
    findings.dedup_by(|next, kept| {
        let alike = (next.blocks(), next.state, &next.at, &next.why)
            == (kept.blocks(), kept.state, &kept.at, &kept.why);
        kept.tasks.extend(next.tasks.iter().filter(|_| alike));
        alike
    });
    let moving = findings.iter().any(|finding| finding.state.is_moving());
    let has_work = moving || status.has_work || backlog.pressure() != pressure;
    Ok(Diagnosis { findings, has_work, members, election, quarantined, tasks, table })
}

/// Drops what may be large and tells nothing of a wait.
fn without_data(mut task: Task) -> Task {
    (task.message.payload, task.message.attachments, task.fields) = Default::default();
    task.history.iter_mut().for_each(|attempt| attempt.account = ResourceUsage::default());
    task
}

/// The blocks that a collector lacks, and that are nowhere on the way to it.
async fn missing(
    ledger: &Ledger,
    table: &RoutingTable,
    findings: &[Finding],
    seen: &[(Key, Task)],
) -> Result<Vec<Finding>> {
    let lacked = findings.iter().filter_map(|finding| Some((finding.lacks?, finding.at.as_str())));
    let mut absent: BTreeSet<_> = lacked.collect();
    let collectors: BTreeSet<_> = absent.iter().map(|&(_, collector)| collector).collect();
    let upstream: BTreeMap<_, _> =
        collectors.into_iter().map(|name| (name, root_cause::upstream(table, name))).collect();
    let rule_out = |absent: &mut BTreeSet<(u64, &str)>, key: &Key, task: &Task| {
        let blocks = task.message.lineage.blocks;
        let within = (blocks.first, "")..(blocks.last.saturating_add(1).max(blocks.first), "");
        let is_on_its_way = |(_, collector): &(u64, &str)| {
            !matches!(task.state, State::Kept(_)) && upstream[collector].contains(&*key.reader)
        };
        absent.extract_if(within, is_on_its_way).for_each(drop);
    };
    seen.iter().for_each(|(key, task)| rule_out(&mut absent, key, task));
    if !absent.is_empty() {
        // One look can miss a task that is just moving on.
        let look_again = |key: &Key, task| {
            rule_out(&mut absent, key, &task);
            None::<()>
        };
        ledger.tasks.scan(look_again).await?;
    }
    let why =
        "has not come, and is not on its way: it was never submitted, or was dropped or cancelled";
    let finding =
        |(block, at)| Finding::new(Blocks::one(block), WaitReason::Missing, at, why.into());
    Ok(absent.into_iter().map(finding).collect())
}

#[cfg(test)]
mod tests;
