//! Moving the fleet to a newer format, once all that serve it can read that.

use std::fmt;

use futures_util::TryStreamExt;
use proofmill_pipeline::task::Role;
use proofmill_store::{Entry, Error, FORMAT, Filter, Key, Kind, Result, WatchCache, format, scan};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

use super::member::{Member, register_types};
use crate::ledger::Ledger;

/// A host that merely restarts is back within so many leases, and goes on holding the format.
const LEASES_BEFORE_MOVE: u32 = 3;

/// A fleet's format, and what keeps it from the newest.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FormatStatus {
    /// The format that the fleet writes.
    pub version: u32,
    /// The newest that this build reads.
    pub newest: u32,
    /// Those that cannot read the newest.
    pub held_back_by: Vec<OutdatedMember>,
}

/// An agent, a collector or a source that cannot read the newest format.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct OutdatedMember {
    /// Its name. A source goes by the name of its queue.
    pub name: String,
    /// `agent`, `collector` or `source`.
    pub role: &'static str,
    /// The version of its proofmill, unless it is a source.
    pub version: Option<String>,
}

impl fmt::Display for OutdatedMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} `{}`", self.role, self.name)
    }
}

/// The fleet's format, and who holds it back.
pub async fn format_status(ledger: &Ledger) -> Result<FormatStatus> {
    let version = format::current(&ledger.records).await?;
    let held_back_by = if version < FORMAT { outdated(ledger).await? } else { Vec::new() };
    Ok(FormatStatus { version, newest: FORMAT, held_back_by })
}

/// Moves the fleet to the newest format, which `feature` needs, or says who holds it back.
pub(crate) async fn require_newest_format(ledger: &Ledger, feature: &str) -> Result<()> {
    let FormatStatus { version, held_back_by, .. } = format_status(ledger).await?;
    if !held_back_by.is_empty() {
        let names: Vec<_> = held_back_by.iter().map(OutdatedMember::to_string).collect();
        return Err(Error::Unusable(format!(
            "{feature} needs format {FORMAT}, and the fleet writes format {version} until you upgrade {}",
            names.join(", ")
        )));
    }
    if version < FORMAT { format::move_up(&ledger.records).await } else { Ok(()) }
}

/// Waits until nothing has held the format back for a while, and then moves it. The leader's job.
pub(crate) async fn move_up_when_ready(ledger: &Ledger) -> Result<()> {
    if format::current(&ledger.records).await? == FORMAT {
        return Ok(());
    }
    let delay = LEASES_BEFORE_MOVE * ledger.pipeline().delivery.lease;
    let (mut events, mut older) = (ledger.records.watch(writers()), WatchCache::default());
    loop {
        // Any sign of an older process starts the wait anew, even its leaving.
        let mut due = Instant::now() + delay;
        while let Ok(event) = timeout_at(due, events.try_next()).await {
            let Some(event) = event? else { return Ok(()) };
            let changes = older.apply(&event, |entry| Ok(is_from_older(entry).then_some(())))?;
            let is_older =
                |(id, before): &(_, Option<()>)| before.is_some() || older.items().contains_key(id);
            if event.key().is_none() || changes.iter().any(is_older) {
                due = Instant::now() + delay;
            }
        }
        if older.items().is_empty() && outdated(ledger).await?.is_empty() {
            return format::move_up(&ledger.records).await;
        }
    }
}

/// The records that long-lived writers keep of themselves.
fn writers() -> Vec<Filter> {
    [Kind::Member, Kind::Source].map(Filter::all).to_vec()
}

fn is_from_older(entry: &Entry) -> bool {
    entry.writer_reads() < FORMAT
}

/// A source has no heartbeat, so the one that last wrote a position counts until another does.
async fn outdated(ledger: &Ledger) -> Result<Vec<OutdatedMember>> {
    register_types(&ledger.records);
    let older = scan(ledger.records.watch(writers()), |entry| {
        Ok(is_from_older(entry).then(|| entry.clone()))
    });
    let mut outdated = Vec::new();
    for entry in older.await? {
        if entry.key.kind == Kind::Source {
            let table = ledger.routing.latest_table().await?;
            let mut queues = table.routes().flat_map(|route| &route.inputs);
            let queue = queues.find(|queue| Key::named(Kind::Source, queue) == entry.key);
            let name = queue.cloned().unwrap_or_else(|| entry.key.id.to_string());
            outdated.push(OutdatedMember { name, role: "source", version: None });
        } else if let member = entry.decode::<Member>()?
            && member.is_alive(&ledger.records).await?
        {
            let role = if member.role == Role::Agent { "agent" } else { "collector" };
            let (name, version) = (member.holder.host, Some(member.version));
            outdated.push(OutdatedMember { name, role, version });
        }
    }
    outdated.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
    Ok(outdated)
}
