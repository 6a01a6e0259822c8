//! The report of `status`, for a person: the gravest first.

use std::time::Duration;

use proofmill_ledger::membership::FormatStatus;
use proofmill_pipeline::file::format_duration;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::Role;

use super::report::{Gpu, Host, Quarantined, Queue, Report, UnreadyHost, Worker};
use crate::diagnosis::{Finding, WaitReason, without_scheduler};
use crate::failure::Result;
use crate::output::{line, or_dash, table};
use crate::plural::counted;

const FINDINGS_SHOWN: usize = 5;

pub(super) fn report(report: &Report) -> Result<()> {
    headline(report)?;
    for disagreement in &report.disagreements {
        line(format_args!("warning: {}", escaped(disagreement)))?;
    }
    if let Some(seconds) = report.rollback_seconds {
        line(format_args!(
            "warning: the store went back in time {} ago: submit again any work that it has lost",
            format_duration(Duration::from_secs(seconds))
        ))?;
    }
    line("")?;
    if report.hosts.is_empty() {
        line("No agent or collector is running.")?;
    } else {
        let header = ["HOST", "ROLE", "VERSION", "STATE", "RUNNING", "CPU SLOTS", "GPUS", "SERVES"];
        table(header, report.hosts.iter().map(host))?;
    }
    scheduling(report)?;
    let gpus = report.hosts.iter().flat_map(|host| host.gpus.iter().map(|each| gpu(host, each)));
    if gpus.clone().next().is_some() {
        line("")?;
        table(["HOST", "GPU", "MODEL", "HEALTH"], gpus)?;
    }
    line("")?;
    let header = ["QUEUE", "READ BY", "WAITING", "RUNNING", "DEAD", "OLDEST BLOCK", "OLDEST TASK"];
    table(header, report.queues.iter().map(queue))?;
    list("dead task", &report.dead)?;
    list("orphaned task", &report.orphaned)?;
    workers(&report.quarantined_workers)?;
    quarantined(&report.quarantined)?;
    stored_format(&report.format)
}

fn scheduling(Report { scheduler, standby, hosts, unready, .. }: &Report) -> Result<()> {
    let standby =
        standby.as_ref().map(|name| format!(", and {name} stands by")).unwrap_or_default();
    match scheduler {
        Some(name) => line(escaped(&format!("The scheduler is {name}{standby}.")))?,
        None => line(without_scheduler(hosts.iter().any(|host| host.role == Role::Agent)))?,
    }
    unready.iter().try_for_each(|UnreadyHost { host, stage, why }| {
        line(escaped(&format!("{host} is not ready for `{stage}`: {why}")))
    })
}

fn workers(workers: &[Worker]) -> Result<()> {
    if workers.is_empty() {
        return Ok(());
    }
    let count = counted(workers.len(), "quarantined worker");
    line(format_args!("\n{count} (mend the cause, then run `proofmill release HOST`):"))?;
    for Worker { name, failure, evidence, .. } in workers {
        line(escaped(&format!("  {name}: {failure}")))?;
        for it in evidence {
            let (block, host, task) = (it.block, escaped(&it.proved_on), it.task);
            line(format_args!(
                "    it failed block {block}, which {host} then proved (task {task})"
            ))?;
        }
    }
    Ok(())
}

fn quarantined(items: &[Quarantined]) -> Result<()> {
    if items.is_empty() {
        return Ok(());
    }
    let count = counted(items.len(), "quarantined item");
    line(format_args!("\n{count} (see `proofmill dead list`):"))?;
    let mut shown = items.iter().take(FINDINGS_SHOWN);
    shown.try_for_each(|item| line(format_args!("  {}  {}", item.id, escaped(&item.reason))))
}

fn stored_format(FormatStatus { version, newest, held_back_by, .. }: &FormatStatus) -> Result<()> {
    let names: Vec<_> = held_back_by.iter().map(|blocker| escaped(&blocker.to_string())).collect();
    let next = if version == newest {
        String::new()
    } else if names.is_empty() {
        format!(" Nothing holds back format {newest}.")
    } else {
        format!(" Format {newest} waits for an upgrade of {}.", names.join(", "))
    };
    line(format_args!("\nThe fleet writes format {version}.{next}"))
}

fn headline(Report { cause, waiting, hosts, .. }: &Report) -> Result<()> {
    let Some(cause) = cause else { return line("Nothing holds up the chain.") };
    let verb = if cause.state.is_moving() { "is at" } else { "is held up by" };
    line(format_args!("The chain {verb} block {}.", cause.block))?;
    [cause].into_iter().chain(waiting).try_for_each(|each| line(format_args!("  {each}")))?;
    match (cause.state, cause.tasks.first()) {
        (WaitReason::Dead, Some(task)) => {
            // No prover has run on a collector's dead input.
            let mut collectors = hosts.iter().filter(|host| host.role == Role::Collector);
            let is_input = collectors.any(|host| host.serves.contains(&cause.at));
            let look = if is_input { "dead show" } else { "logs" };
            line(format_args!("  To see why:   proofmill {look} {task}"))?;
            line(format_args!("  To try again: proofmill dead retry {task}"))
        }
        _ => Ok(()),
    }
}

fn host(host: &Host) -> [String; 8] {
    let of_agent = |cell: String| or_dash((host.role == Role::Agent).then_some(cell));
    let healthy = host.gpus.iter().filter(|gpu| gpu.reason.is_none()).count();
    [
        host.name.clone(),
        host.role.to_string(),
        host.version.clone(),
        (if host.draining { "draining" } else { "up" }).to_owned(),
        of_agent(host.running.to_string()),
        or_dash(host.cpu_slots),
        or_dash((!host.gpus.is_empty()).then(|| format!("{healthy}/{} healthy", host.gpus.len()))),
        or_dash((!host.serves.is_empty()).then(|| host.serves.join(","))),
    ]
}

fn gpu(host: &Host, gpu: &Gpu) -> [String; 4] {
    let reason = gpu.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    let health = match gpu.health {
        "well" => "healthy",
        "set_aside" => "quarantined",
        other => other,
    }
    .to_owned()
        + &reason;
    [host.name.clone(), gpu.uuid.clone(), or_dash(gpu.name.as_ref()), health]
}

fn queue(queue: &Queue) -> [String; 7] {
    [
        queue.queue.clone(),
        queue.reader.clone(),
        queue.waiting.to_string(),
        queue.running.to_string(),
        queue.dead.to_string(),
        or_dash(queue.oldest_block),
        or_dash(queue.oldest_seconds.map(Duration::from_secs).map(format_duration)),
    ]
}

fn list(noun: &str, findings: &[Finding]) -> Result<()> {
    if findings.is_empty() {
        return Ok(());
    }
    let tasks = findings.iter().map(|finding| finding.tasks.len()).sum();
    line(format_args!("\n{}:", counted(tasks, noun)))?;
    findings.iter().take(FINDINGS_SHOWN).try_for_each(|each| line(format_args!("  {each}")))?;
    match findings.get(FINDINGS_SHOWN) {
        Some(next) => line(format_args!("  and more from block {}: use --json", next.block)),
        None => Ok(()),
    }
}
