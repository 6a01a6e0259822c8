//! The record of an agent or a collector.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use proofmill_pipeline::task::{Holder, Id, Role};
use proofmill_store::{Key, Kind, Record, Records, Result, scan};
use serde::{Deserialize, Serialize};

use super::election::{Candidacy, Election};
use super::process::Process;

/// What a member can do at present.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// The stages or collectors that it serves, each with the lanes that it takes.
    pub lanes: BTreeMap<String, Vec<String>>,
    /// What it tells operators about its host. The ledger does not look inside.
    pub advert: serde_json::Value,
}

impl Offer {
    /// Whether it takes work from this lane.
    pub fn serves(&self, reader: &str, lane: &str) -> bool {
        self.lanes.get(reader).is_some_and(|lanes| lanes.iter().any(|other| other == lane))
    }
}

/// An agent or a collector. The record changes when the offer does, not with each heartbeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its name and incarnation.
    pub holder: Holder,
    /// What it does.
    pub role: Role,
    /// The version of its proofmill.
    pub version: String,
    /// The silence after which it counts as dead.
    pub lease: Duration,
    /// What it can do.
    pub offer: Offer,
    /// Lets its successor on the same host know at once that it has ended.
    pub process: Option<Process>,
}

impl Record for Member {
    const KIND: Kind = Kind::Member;
}

impl Member {
    pub(super) fn key(&self) -> Key {
        Self::named(&format!("{}/{}", self.role, self.holder.host))
    }

    pub(super) fn heartbeat_key(&self) -> Key {
        Heartbeat::named(&format!("{}/{}", self.role, self.holder.host))
    }

    /// The last member to die has nobody to remove it, but its heartbeat expires.
    pub(super) async fn is_alive(&self, records: &Records) -> Result<bool> {
        Ok(records.get::<Heartbeat>(&self.heartbeat_key()).await?.is_some())
    }

    pub(super) fn has_outlived(&self, other: &Self) -> bool {
        let processes = self.process.as_ref().zip(other.process.as_ref());
        processes.is_some_and(|(own, other)| own.has_outlived(other))
    }
}

/// A member as it is stored. The first release reads it as a [`Member`].
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct StoredMember {
    #[serde(flatten)]
    pub member: Member,
    #[serde(default)]
    pub candidacy: Candidacy,
}

impl StoredMember {
    pub(super) fn ballot(&self) -> (Role, &Holder, Candidacy) {
        (self.member.role, &self.member.holder, self.candidacy)
    }
}

/// The members, without what they tell operators, by the ids of their records.
pub type Fleet = Arc<BTreeMap<Id, Member>>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Heartbeat {
    Alive {
        incarnation: Id,
        serial: u64,
    },
    /// Someone wants this name. A live holder answers with a heartbeat at once.
    Challenge,
}

impl Record for Heartbeat {
    const KIND: Kind = Kind::Beat;
}

/// Whether an agent's leases hold. Unlike a [`Fleet`], the answer cannot be out of date.
pub async fn has_lease(records: &Records, holder: &Holder) -> Result<bool> {
    let key = Member::named(&format!("{}/{}", Role::Agent, holder.host));
    Ok(records.read::<Member>(&key).await?.is_some_and(|member| member.holder == *holder))
}

/// The members that have been heard from within their lease.
pub async fn live_members(records: &Records) -> Result<Vec<Member>> {
    register_types(records);
    let mut members = Vec::new();
    for member in records.list::<Member>().await? {
        if member.is_alive(records).await? {
            members.push(member);
        }
    }
    members.sort_by(|a, b| (a.role, &a.holder.host).cmp(&(b.role, &b.holder.host)));
    Ok(members)
}

/// Who of `live` is the scheduler.
pub async fn live_election(records: &Records, live: &[Member]) -> Result<Election> {
    let stored = scan(records.watch(vec![Member::filter()]), |entry| {
        Ok(Some((entry.key.id, entry.decode::<StoredMember>()?)))
    });
    let mut stored: BTreeMap<_, _> = stored.await?.into_iter().collect();
    stored.retain(|_, it| live.iter().any(|member| member.holder == it.member.holder));
    Ok(Election::among(stored.values().map(StoredMember::ballot)))
}

/// Ends the leases of every member. Only for the sole user of a store, before it starts work.
pub async fn forget_members(records: &Records) -> Result<()> {
    for member in records.list::<Member>().await? {
        records.delete(&member.key()).await?;
    }
    Ok(())
}

pub(super) fn register_types(records: &Records) {
    records.quarantine().register_as::<StoredMember>(Member::filter());
    records.quarantine().register::<Heartbeat>();
}
