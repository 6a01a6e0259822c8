//! What each unfinished block waits for, from a look at the ledger.

mod cause;
mod plight;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use proofmill_collector::{Strategies, Wait};
use proofmill_ledger::fleet::Member;
use proofmill_ledger::store::Watch;
use proofmill_ledger::{Filter, Key, Kind, Ledger, Pressure, Result, Wiring, scan};
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::{Account, Blocks, Id, State, Task};
use serde::Serialize;

use self::plight::Fleet;
use crate::output::counted;

pub(crate) struct Diagnosis {
    /// Oldest block first. Within a block, causes come before what they hold up.
    pub findings: Vec<Finding>,
    /// Whether anything will happen with no new input and no new host.
    pub has_work: bool,
    pub members: Vec<Member>,
    /// Without their payloads, attachments and logs.
    pub tasks: Vec<(Key, Task)>,
    pub wiring: Wiring,
}

/// Some tasks of one block that are in the same plight, or one group of a collector.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Finding {
    pub block: u64,
    pub state: Plight,
    /// The stage or collector.
    pub at: String,
    pub why: String,
    pub last_block: u64,
    /// The block without which a collector cannot go on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lacks: Option<u64>,
    pub tasks: Vec<Id>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Plight {
    /// A collector needs the block, and nothing of it is on its way.
    Missing,
    Dead,
    /// Its stage or collector has left the pipeline.
    Orphaned,
    /// No live host can run it.
    Unfit,
    /// The host that could has a GPU out of order.
    Unwell,
    Running,
    /// It waits for a slot, for its retry, or for its turn under `max_in_flight`.
    Queued,
    /// Its output queue is full.
    Held,
    /// A collector waits for more.
    Gathering,
}

pub(crate) async fn diagnose(ledger: &Ledger, strategies: &Strategies) -> Result<Diagnosis> {
    let (members, wiring) = (ledger.live_members().await?, ledger.wiring().await?);
    let pressure = ledger.get::<Pressure>(&Key::sole(Kind::Pressure)).await?;
    let pressure = pressure.map(|stored| stored.record).unwrap_or_default();
    let tasks = scan(unfinished(ledger), |entry| {
        let task = without_data(entry.decode()?);
        Ok(Some((entry.key, task)))
    })
    .await?;
    let fleet = Fleet::new(ledger.pipeline(), &wiring, &members, &pressure, &tasks);

    let (mut findings, mut gauge) = (Vec::new(), ledger.gauge()?);
    for (key, task) in &tasks {
        gauge.count(key, task);
        findings.extend(fleet.plight(key, task).map(|(state, why)| Finding {
            tasks: vec![key.id],
            ..Finding::new(task.message.lineage.blocks, state, &key.reader, why)
        }));
    }
    let survey = proofmill_collector::survey(ledger, strategies).await?;
    for Wait { collector, waiting } in survey.waits {
        let why = format!("waits for {}{}", waiting.what, fleet.absence(&collector));
        let finding = Finding::new(Blocks::one(waiting.block), Plight::Gathering, &collector, why);
        findings.push(Finding { lacks: waiting.lacks, ..finding });
    }
    findings.extend(missing(ledger, &wiring, &findings, &tasks).await?);

    findings.sort();
    findings.dedup_by(|next, kept| {
        let alike = (next.blocks(), next.state, &next.at, &next.why)
            == (kept.blocks(), kept.state, &kept.at, &kept.why);
        kept.tasks.extend(next.tasks.iter().filter(|_| alike));
        alike
    });
    let moving =
        findings.iter().any(|finding| matches!(finding.state, Plight::Running | Plight::Queued));
    let has_work = moving || survey.has_work || gauge.pressure() != pressure;
    Ok(Diagnosis { findings, has_work, members, tasks, wiring })
}

fn unfinished(ledger: &Ledger) -> Watch {
    ledger.watch(vec![Filter::all(Kind::Task), Filter::all(Kind::Input)])
}

/// Drops what may be large and tells nothing of a wait.
fn without_data(mut task: Task) -> Task {
    (task.message.payload, task.message.attachments, task.fields) = Default::default();
    task.history.iter_mut().for_each(|attempt| attempt.account = Account::default());
    task
}

/// The blocks that a collector lacks, and that are nowhere on the way to it.
async fn missing(
    ledger: &Ledger,
    wiring: &Wiring,
    findings: &[Finding],
    seen: &[(Key, Task)],
) -> Result<Vec<Finding>> {
    let lacked = findings.iter().filter_map(|finding| Some((finding.lacks?, finding.at.as_str())));
    let mut absent: BTreeSet<_> = lacked.collect();
    let collectors: BTreeSet<_> = absent.iter().map(|&(_, collector)| collector).collect();
    let upstream: BTreeMap<_, _> =
        collectors.into_iter().map(|name| (name, cause::upstream(wiring, name))).collect();
    let strike_off = |absent: &mut BTreeSet<(u64, &str)>, key: &Key, task: &Task| {
        let blocks = task.message.lineage.blocks;
        let within = (blocks.first, "")..(blocks.last.saturating_add(1).max(blocks.first), "");
        let is_on_its_way = |(_, collector): &(u64, &str)| {
            !matches!(task.state, State::Kept(_)) && upstream[collector].contains(&*key.reader)
        };
        absent.extract_if(within, is_on_its_way).for_each(drop);
    };
    seen.iter().for_each(|(key, task)| strike_off(&mut absent, key, task));
    if !absent.is_empty() {
        // One look can miss a task that is just moving on.
        scan(unfinished(ledger), |entry| {
            strike_off(&mut absent, &entry.key, &entry.decode()?);
            Ok(None::<()>)
        })
        .await?;
    }
    let why =
        "has not come, and is not on its way: it was never submitted, or was dropped or cancelled";
    let finding = |(block, at)| Finding::new(Blocks::one(block), Plight::Missing, at, why.into());
    Ok(absent.into_iter().map(finding).collect())
}

impl Finding {
    fn new(blocks: Blocks, state: Plight, at: &str, why: String) -> Self {
        let (block, last_block, at) = (blocks.first, blocks.last, at.to_owned());
        Self { block, state, at, why, last_block, lacks: None, tasks: Vec::new() }
    }

    pub(crate) fn blocks(&self) -> Blocks {
        Blocks { first: self.block, last: self.last_block }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tasks = match self.tasks.as_slice() {
            [] => String::new(),
            [task] => format!(" (task {task})"),
            tasks => format!(" ({})", counted(tasks.len(), "task")),
        };
        write!(f, "block {} at `{}` {}{tasks}", self.block, self.at, escaped(&self.why))
    }
}

#[cfg(test)]
mod tests;
