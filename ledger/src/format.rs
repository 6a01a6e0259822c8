//! The format in which a fleet writes its records, and how it moves to a newer one.
//!
//! A process stops at a record that is newer than it reads. So a fleet keeps its format until all
//! that serve it can read the next. The move is one write, to the record that every process reads
//! before any other.

use std::collections::BTreeSet;
use std::fmt;

use futures_util::TryStreamExt;
use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use crate::fleet::{Member, Role};
use crate::record::{FORMAT, Header, OLDEST_FORMAT, encode_as};
use crate::store::{Entry, Event};
use crate::{Error, Filter, Key, Kind, Ledger, Result};

/// A host that merely restarts is back within so many leases, and goes on holding the format.
const LEASES_BEFORE_MOVE: u32 = 3;

/// Whose store this is. The record's own version is the fleet's format.
#[derive(Serialize, Deserialize)]
pub(crate) struct Label {
    pipeline: String,
    /// Differs in a store that was made anew or restored. The first release wrote none.
    pub identity: Option<Id>,
}

/// A fleet's format, and what keeps it from the newest.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The format that the fleet writes.
    pub version: u32,
    /// The newest that this build reads.
    pub newest: u32,
    /// Those that cannot read the newest.
    pub held_back_by: Vec<Blocker>,
}

/// An agent, a collector or a source that cannot read the newest format.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Blocker {
    /// Its name. A source goes by the name of its queue.
    pub name: String,
    /// `agent`, `collector` or `source`.
    pub role: &'static str,
    /// The version of its proofmill, unless it is a source.
    pub version: Option<String>,
}

impl fmt::Display for Blocker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} `{}`", self.role, self.name)
    }
}

pub(crate) fn key() -> Key {
    Key::sole(Kind::Format)
}

/// Checks that the store is this pipeline's, and labels it if nobody has.
pub(crate) async fn check_label(ledger: &Ledger, read_only: bool) -> Result<()> {
    // Reading comes first, so that a store that is full can still be looked at.
    let (stored, name) = (ledger.get::<Label>(&key()).await?, &ledger.pipeline().name);
    match stored.map(|stored| stored.record) {
        Some(Label { pipeline, .. }) if pipeline != *name => {
            Err(Error::Unusable(format!("the store holds the pipeline `{pipeline}`, not `{name}`")))
        }
        _ if read_only => Ok(()),
        Some(Label { identity: Some(_), .. }) => Ok(()),
        Some(_) => {
            relabel(ledger, |label, _| label.identity = label.identity.or(Some(ledger.new_id())))
                .await
        }
        None => {
            let label = Label { pipeline: name.clone(), identity: Some(ledger.new_id()) };
            ledger.create(&key(), &label).await?;
            Box::pin(check_label(ledger, true)).await
        }
    }
}

/// Applies `step` to the label and the format until that holds.
pub(crate) async fn relabel(ledger: &Ledger, step: impl Fn(&mut Label, &mut u32)) -> Result<()> {
    let key = key();
    while let Some(entry) = ledger.entry(&key).await? {
        let (mut label, mut format) = (entry.decode()?, Header::of(&entry).format);
        step(&mut label, &mut format);
        let value = encode_as(format, &label);
        let write = || ledger.store().update(&key, value.clone(), entry.revision);
        if value == entry.value || ledger.patiently(write).await?.is_some() {
            break;
        }
    }
    Ok(())
}

/// The fleet's format, and who holds it back.
pub async fn status(ledger: &Ledger) -> Result<Status> {
    let label = ledger.entry(&key()).await?;
    let version = label.map_or(OLDEST_FORMAT, |label| Header::of(&label).format);
    let held_back_by = if version < FORMAT { blockers(ledger).await? } else { Vec::new() };
    Ok(Status { version, newest: FORMAT, held_back_by })
}

/// Moves the fleet to the newest format, which `feature` needs, or says who holds it back.
pub async fn require_newest(ledger: &Ledger, feature: &str) -> Result<()> {
    let Status { version, held_back_by, .. } = status(ledger).await?;
    if !held_back_by.is_empty() {
        let names: Vec<_> = held_back_by.iter().map(Blocker::to_string).collect();
        return Err(Error::Unusable(format!(
            "{feature} needs format {FORMAT}, and the fleet writes format {version} until you upgrade {}",
            names.join(", ")
        )));
    }
    if version < FORMAT { move_up(ledger).await } else { Ok(()) }
}

/// Waits until nothing has held the format back for a while, and then moves it. The leader's job.
pub(crate) async fn move_up_when_ready(ledger: &Ledger) -> Result<()> {
    if ledger.format() == FORMAT {
        return Ok(());
    }
    let patience = LEASES_BEFORE_MOVE * ledger.pipeline().delivery.lease;
    let (mut events, mut older) = (ledger.watch(writers()), BTreeSet::new());
    loop {
        // Any sign of an older process starts the wait anew, even its leaving.
        let mut due = Instant::now() + patience;
        while let Ok(event) = timeout_at(due, events.try_next()).await {
            let is_sign = match event? {
                Some(Event::Put(entry)) if is_from_older(&entry) => {
                    older.insert(entry.key.id);
                    true
                }
                Some(Event::Put(Entry { key, .. }) | Event::Removed(key, _)) => {
                    older.remove(&key.id)
                }
                Some(Event::Reset) => {
                    older.clear();
                    true
                }
                Some(Event::CaughtUp) => true,
                None => return Ok(()),
            };
            if is_sign {
                due = Instant::now() + patience;
            }
        }
        if older.is_empty() && blockers(ledger).await?.is_empty() {
            return move_up(ledger).await;
        }
    }
}

async fn move_up(ledger: &Ledger) -> Result<()> {
    relabel(ledger, |_, format| *format = FORMAT).await?;
    tracing::info!("the fleet now writes format {FORMAT}");
    Ok(())
}

/// The records that long-lived writers keep of themselves.
fn writers() -> Vec<Filter> {
    [Kind::Member, Kind::Source].map(Filter::all).to_vec()
}

fn is_from_older(entry: &Entry) -> bool {
    Header::of(entry).writer_reads < FORMAT
}

/// A source has no heartbeat, so the one that last wrote a position counts until another does.
async fn blockers(ledger: &Ledger) -> Result<Vec<Blocker>> {
    let (entries, mut blockers) = (ledger.snapshot(writers()).await?, Vec::new());
    for entry in entries.iter().filter(|entry| is_from_older(entry)) {
        if entry.key.kind == Kind::Source {
            let wiring = ledger.wiring().await?;
            let mut queues = wiring.routes().flat_map(|route| &route.inputs);
            let queue = queues.find(|queue| Key::named(Kind::Source, queue) == entry.key);
            let name = queue.cloned().unwrap_or_else(|| entry.key.id.to_string());
            blockers.push(Blocker { name, role: "source", version: None });
        } else if let member = entry.decode::<Member>()?
            && member.is_alive(ledger).await?
        {
            let role = if member.role == Role::Agent { "agent" } else { "collector" };
            blockers.push(Blocker {
                name: member.holder.host,
                role,
                version: Some(member.version),
            });
        }
    }
    blockers.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
    Ok(blockers)
}
