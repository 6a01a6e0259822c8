//! From all that waits to the one thing that holds up the chain.

use std::collections::BTreeSet;

use proofmill_ledger::RoutingTable;
use proofmill_pipeline::file::{Pipeline, Strategy};
use proofmill_pipeline::task::Blocks;

use super::finding::{Finding, WaitReason};

/// The root cause, and then each collector that waits for it, down to the end of the chain.
pub(crate) fn root_cause<'a>(
    findings: &'a [Finding],
    table: &RoutingTable,
    pipeline: &Pipeline,
) -> Vec<&'a Finding> {
    let mut path: Vec<_> = front(findings, table, pipeline).into_iter().collect();
    while let Some(cause) = path.last().and_then(|waiter| cause_of(findings, table, waiter, &path))
    {
        path.push(cause);
    }
    path.reverse();
    path
}

/// The chain is what `ordered` collectors release. Without any, it is the whole pipeline.
fn front<'a>(
    findings: &'a [Finding],
    table: &RoutingTable,
    pipeline: &Pipeline,
) -> Option<&'a Finding> {
    let ordered = pipeline.collectors.iter();
    let ordered = ordered.filter(|each| matches!(each.strategy, Strategy::Ordered { .. }));
    let ends: BTreeSet<_> = ordered.map(|collector| collector.name.as_str()).collect();
    let feeding: BTreeSet<_> = ends.iter().flat_map(|end| upstream(table, end)).collect();

    let is_at_end = |finding: &Finding| ends.contains(finding.at.as_str());
    let all = findings.iter();
    let waits = all.clone().filter(|each| is_at_end(each) && each.state == WaitReason::Gathering);
    // A dead input of `ordered` is a repeat, and holds up nothing.
    let mut on_its_way = all.filter(|finding| {
        !is_at_end(finding) && (ends.is_empty() || feeding.contains(finding.at.as_str()))
    });
    waits.min_by_key(|wait| wait.lacks.unwrap_or(wait.block)).or_else(|| on_its_way.next())
}

fn cause_of<'a>(
    findings: &'a [Finding],
    table: &RoutingTable,
    waiter: &Finding,
    path: &[&Finding],
) -> Option<&'a Finding> {
    let block = Blocks::one(waiter.lacks?);
    let upstream = upstream(table, &waiter.at);
    let before = findings.iter().filter(|finding| {
        !path.contains(finding)
            && (upstream.contains(finding.at.as_str()) || finding.state == WaitReason::Orphaned)
    });
    let own = before.clone().filter(|finding| finding.blocks().contains(block));
    // A group is filed under its oldest block, which need not be the one that is lacked.
    let mut groups = before.filter(|finding| {
        finding.state == WaitReason::Gathering
            && finding.at != waiter.at
            && finding.block < block.first
    });
    own.min_by_key(|finding| finding.state).or_else(|| groups.next_back())
}

/// `reader`, and every stage and collector whose outputs can reach it.
pub(super) fn upstream<'a>(table: &'a RoutingTable, reader: &'a str) -> BTreeSet<&'a str> {
    let (mut found, mut open) = (BTreeSet::from([reader]), vec![reader]);
    while let Some(name) = open.pop() {
        let inputs = table.route(name).map_or(&[][..], |route| &route.inputs);
        let writers = table.routes().filter(|route| inputs.contains(&route.output));
        open.extend(writers.map(|route| route.name.as_str()).filter(|name| found.insert(name)));
    }
    found
}
