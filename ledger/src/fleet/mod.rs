//! Who is in the fleet, and who has dropped out of it.

mod beat;
mod liveness;
mod presence;
mod process;
mod steward;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use proofmill_pipeline::task::{Holder, Id};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::beat::Beat;
use self::presence::Presence;
pub use self::process::Process;
use crate::{Error, Filter, Key, Kind, Ledger, Result};

/// What a member does. Collectors sort first, and so are the first choice for steward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It closes barriers.
    Collector,
    /// It runs provers.
    Agent,
}

impl Role {
    /// Where a [`Fleet`] has the member of this role and name.
    #[deprecated(note = "look for the member among the fleet's values")]
    pub fn member_id(self, name: &str) -> Id {
        self.key(Kind::Member, name).id
    }

    fn key(self, kind: Kind, name: &str) -> Key {
        Key::named(kind, &format!("{self}/{name}"))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Collector => "collector",
            Self::Agent => "agent",
        })
    }
}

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

impl Member {
    fn key(&self, kind: Kind) -> Key {
        self.role.key(kind, &self.holder.host)
    }

    /// The last member to die has nobody to strike it off, but its heartbeat expires.
    pub(crate) async fn is_alive(&self, ledger: &Ledger) -> Result<bool> {
        Ok(ledger.get::<Beat>(&self.key(Kind::Beat)).await?.is_some())
    }

    fn has_outlived(&self, other: &Self) -> bool {
        let processes = self.process.as_ref().zip(other.process.as_ref());
        processes.is_some_and(|(own, other)| own.has_outlived(other))
    }
}

/// The members, without their adverts, by the ids of their records.
pub type Fleet = Arc<BTreeMap<Id, Member>>;

/// A place in the fleet. It heartbeats until it is dropped.
pub struct Membership {
    ledger: Ledger,
    me: Member,
    offer: watch::Sender<Offer>,
    fleet: watch::Receiver<Fleet>,
    task: AbortOnDropHandle<Error>,
}

impl Membership {
    /// Joins the fleet, in place of an earlier process of this name that has ended or stays silent.
    pub async fn join(ledger: &Ledger, role: Role, holder: Holder, offer: Offer) -> Result<Self> {
        let me = Member {
            holder,
            role,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            lease: ledger.pipeline().delivery.lease,
            offer,
            process: Process::own(),
        };
        let (offer, offers) = watch::channel(me.offer.clone());
        let (fleets, fleet) = watch::channel(Fleet::default());
        let presence = Presence::register(ledger.clone(), me.clone(), offers, fleets).await?;
        let task = AbortOnDropHandle::new(tokio::spawn(presence.run()));
        Ok(Self { ledger: ledger.clone(), me, offer, fleet, task })
    }

    /// The name and incarnation to which this process's leases belong.
    pub fn holder(&self) -> &Holder {
        &self.me.holder
    }

    /// Tells the fleet what this member can now do.
    pub fn offer(&self, offer: Offer) {
        self.offer.send_if_modified(|current| std::mem::replace(current, offer) != *current);
    }

    /// Waits for the members to change. After an error the membership is over. Safe to cancel.
    pub async fn changed(&mut self) -> Result<Fleet> {
        match self.fleet.changed().await {
            Ok(()) => Ok(self.fleet.borrow_and_update().clone()),
            Err(_) => {
                Err((&mut self.task).await.unwrap_or_else(|panic| Error::Local(panic.to_string())))
            }
        }
    }

    /// Leaves at once, so that nobody waits for a lease to lapse.
    pub async fn leave(self) -> Result<()> {
        // Still running on another thread, it could write the record again after its removal.
        self.task.abort();
        if !self.task.is_finished() {
            _ = self.task.await;
        }
        let key = self.me.key(Kind::Member);
        while let Some(stored) = self.ledger.get::<Member>(&key).await?
            && stored.record.holder == self.me.holder
            && self.ledger.remove(&key, stored.revision).await?.is_none()
        {}
        Ok(())
    }
}

impl Ledger {
    /// A new incarnation of the member that is named `name`.
    pub fn incarnate(&self, name: &str) -> Holder {
        Holder { host: name.to_owned(), incarnation: self.new_id() }
    }

    /// Whether an agent's leases hold. Unlike a [`Fleet`], the answer cannot be out of date.
    pub async fn has_lease(&self, holder: &Holder) -> Result<bool> {
        let stored = self.get::<Member>(&Role::Agent.key(Kind::Member, &holder.host)).await?;
        Ok(stored.is_some_and(|stored| stored.record.holder == *holder))
    }

    /// The members that have been heard from within their lease, with their adverts.
    pub async fn live_members(&self) -> Result<Vec<Member>> {
        let entries = self.snapshot(vec![Filter::all(Kind::Member)]).await?;
        let mut members = Vec::new();
        for entry in entries {
            let member: Member = entry.decode()?;
            if member.is_alive(self).await? {
                members.push(member);
            }
        }
        members.sort_by(|a, b| (a.role, &a.holder.host).cmp(&(b.role, &b.holder.host)));
        Ok(members)
    }

    /// Ends the leases of every member. Only for the sole user of a store, before it starts work.
    pub async fn forget_members(&self) -> Result<()> {
        for entry in self.snapshot(vec![Filter::all(Kind::Member)]).await? {
            self.delete(&entry.key).await?;
        }
        Ok(())
    }
}
