//! The promises that are checked once the faults have stopped.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use proofmill_ledger::membership::{Membership, Offer, forget_members};
use proofmill_ledger::{Ledger, ResultEvent};
use proofmill_pipeline::task::{Fork, Holder, Id, Message, Role, State, Task};
use proofmill_store::{Entry, Error, Key, Kind};
use serde_json::Value;
use tokio::time::{Instant, sleep, sleep_until};

use crate::fleet::{Fleet, Process};
use crate::link::{Blow, Link};
use crate::operator::retry_dead;
use crate::scenario::{Scenario, Span};
use crate::witness::unpack;
use crate::world::{World, millis};

const TIME_TO_RECOVER: Duration = Duration::from_secs(180);
/// Longer than a timeout and the pause after it, so that no request is still to be repeated.
const QUIET: Duration = Duration::from_millis(2500);
const HOUR: Duration = Duration::from_secs(3600);

/// All work ends, and then the fleet asks nothing more of the store.
pub(crate) async fn comes_to_rest(world: &World, ledger: &Ledger) -> Result<(), String> {
    let deadline = Instant::now() + TIME_TO_RECOVER;
    while world.witness().broken.is_none() {
        let requests = world.requests();
        retry_dead(world, ledger).await.map_err(text)?;
        sleep(QUIET).await;
        let (busy, late) = (world.requests() > requests, Instant::now() > deadline);
        if busy && !late {
            continue;
        }
        let unfinished = unfinished(world);
        let ready =
            world.witness().all_submitted && world.weather().clear_at + QUIET <= Instant::now();
        match unfinished.first() {
            None if !busy && ready => break,
            None if late => return Err("the fleet never comes to rest".to_owned()),
            Some(Entry { key, value, .. }) if late => {
                let (count, value) =
                    (unfinished.len(), String::from_utf8_lossy(value).replace("xx", ""));
                return Err(format!(
                    "guarantee 1: {count} records are stuck, such as {key} {value}"
                ));
            }
            _ => {}
        }
    }
    Ok(())
}

/// All but the inputs that are kept for a reorg, and the barriers that hold a place in the chain.
fn unfinished(world: &World) -> Vec<Entry> {
    let is_kept = |entry: &Entry| match entry.key.kind {
        Kind::Input => matches!(entry.decode::<Task>().unwrap().state, State::Kept(_)),
        Kind::Barrier => {
            let barrier: Value = entry.decode().unwrap();
            let never_closes = entry.key.reader == "span"
                && matches!(world.scenario.span, Some(Span::Proposed(_)));
            barrier["pending"].is_null()
                && (never_closes || !barrier["progress"]["ranges"].is_null())
        }
        _ => false,
    };
    let all = [Kind::Task, Kind::Barrier, Kind::Input].map(|kind| world.disk().all(kind));
    all.into_iter().flatten().map(|(entry, _)| entry).filter(|entry| !is_kept(entry)).collect()
}

/// Each bad record has left its place, and an operator can find it.
pub(crate) fn quarantine(world: &World) -> Result<(), String> {
    let (disk, garbage) = (world.disk(), world.witness().garbage.clone());
    let rejected = disk.all(Kind::Rejected);
    let is_shown = |key: &Key| {
        let mut values = rejected.iter().map(|(entry, _)| String::from_utf8_lossy(&entry.value));
        values.any(|value| value.contains(&key.to_string()))
    };
    match garbage.iter().find(|key| disk.get(key).is_some() || !is_shown(key)) {
        Some(key) => Err(format!("the bad record {key} was not quarantined")),
        None => Ok(()),
    }
}

/// In fair weather, a clone does not get the name of an agent that stalls within its lease.
pub(crate) async fn names(world: &World, fleet: &Fleet, ledger: &Ledger) -> Result<(), String> {
    if world.scenario.faults > 0 {
        return Ok(());
    }
    let Process { name, link, .. } = fleet.seats[0].lock().unwrap().clone();
    link.strike(Blow::Stall(millis(0..2800)));
    match Membership::join(
        ledger,
        Role::Agent,
        Holder { host: name.clone(), incarnation: ledger.records.new_id() },
        Offer::default(),
    )
    .await
    {
        Err(Error::NameTaken { .. }) => {
            sleep_until(world.weather().clear_at + QUIET).await;
            Ok(())
        }
        Err(error) => Err(text(error)),
        Ok(_) => Err(format!("a clone ousted the live agent {name}")),
    }
}

/// A reader that heeds the notices of cancels is left with each part of the final chain, once.
pub(crate) async fn results(world: &World, ledger: &Ledger) -> Result<(), String> {
    let (mut released, mut standing, mut ids) =
        (ledger.results.follow(None), Vec::new(), BTreeSet::new());
    while let Some(next) = released.try_next().await.map_err(text)? {
        match next {
            ResultEvent::Result(result) => {
                if !ids.insert(result.id) {
                    return Err(format!("guarantee 5: result {} was released twice", result.id));
                }
                let proofs =
                    unpack(ledger, result.payload, &result.attachments).await.map_err(text)??;
                standing.push((
                    result.blocks,
                    world.witness().examine(proofs, result.blocks, result.fork),
                ));
            }
            ResultEvent::Cancel { from, .. } => standing.retain(|(blocks, _)| blocks.last < from),
            ResultEvent::CaughtUp => break,
        }
    }
    let scenario = &world.scenario;
    let chain = (1..=scenario.blocks).map(|block| world.witness().block(block, Fork::MAX));
    let expected: Vec<_> = chain.flat_map(|block| scenario.leaves(block)).collect();
    let mut parts: Vec<_> = standing.into_iter().flat_map(|(_, parts)| parts).collect();
    if !scenario.ordered {
        parts.sort();
    }
    match parts == expected {
        true => Ok(()),
        false => Err(format!("guarantees 1 and 5: expected {expected:?}, but got {parts:?}")),
    }
}

/// No blob outlasts its use: not at all in fair weather, and else not beyond the sweeps.
pub(crate) async fn storage(world: &Arc<World>) -> Result<(), String> {
    let Scenario { faults, cancels, duplicates, .. } = world.scenario;
    if faults == 0 && cancels == 0 && !duplicates {
        only_needed_blobs(world)?;
    }
    if world.disk().all(Kind::Blob).is_empty() {
        return only_needed_blobs(world);
    }
    // A lone leader, whose heartbeats are few enough for hours to pass quickly.
    let mut pipeline = (*world.pipeline).clone();
    let delivery = &mut pipeline.delivery;
    (delivery.heartbeat, delivery.lease, delivery.keep_results) = (HOUR, 5 * HOUR, HOUR);
    let open = async || world.open_as(&Link::new(world, false), Arc::new(pipeline.clone())).await;
    open().await.map_err(text)?.config.adopt().await.map_err(text)?;
    let ledger = open().await.map_err(text)?;
    forget_members(&ledger.records).await.map_err(text)?;
    let leader = Membership::join(
        &ledger,
        Role::Collector,
        Holder { host: "leader".to_owned(), incarnation: ledger.records.new_id() },
        Offer::default(),
    );
    let _leader = leader.await.map_err(text)?;
    sleep(2 * HOUR + HOUR / 2).await;
    only_needed_blobs(world)
}

fn only_needed_blobs(world: &World) -> Result<(), String> {
    let disk = world.disk();
    let inputs =
        disk.all(Kind::Input).into_iter().map(|(entry, _)| entry.decode::<Task>().unwrap().message);
    let results = disk.all(Kind::Result).into_iter().map(|(entry, _)| entry.decode().unwrap());
    let messages: Vec<Message> = inputs.chain(results).collect();
    let needed: BTreeSet<Id> =
        messages.iter().flat_map(Message::blobs).map(|blob| blob.id).collect();
    let chunks: BTreeSet<Id> = disk.chunks.keys().map(|&(blob, _)| blob).collect();
    if let Some(blob) = needed.difference(&chunks).next() {
        return Err(format!("blob {blob} was deleted, and a record still names it"));
    }
    let mut stored = &chunks - &world.witness().late_chunks;
    let kept: Vec<_> =
        disk.all(Kind::Input).iter().map(|(entry, _)| entry.key.id.to_string()).collect();
    for (Entry { key, value, .. }, _) in disk.all(Kind::Blob) {
        // The upload of a repeated submission stays for as long as the record that it was meant for.
        let holds = String::from_utf8_lossy(&value);
        if kept.iter().any(|input| holds.contains(input)) {
            stored.remove(&key.id);
        } else {
            stored.insert(key.id);
        }
    }
    match stored.difference(&needed).next() {
        Some(blob) => Err(format!("blob {blob} is still stored, and nothing needs it")),
        None => Ok(()),
    }
}

fn text(error: Error) -> String {
    error.to_string()
}
