//! A process's own place in the fleet.

use proofmill_pipeline::task::{Holder, Role};
use proofmill_store::{Error, Records, Result};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::heartbeater::Heartbeater;
use super::{Candidacy, Election, Fleet, Member, Offer, Process};
use crate::Ledger;

/// A place in the fleet. It heartbeats until it is dropped.
pub struct Membership {
    records: Records,
    me: Member,
    offer: watch::Sender<(Offer, Candidacy)>,
    fleet: watch::Receiver<Fleet>,
    /// A channel of its own, as Tokio wakes two receivers of one in an order that no seed replays.
    election: watch::Receiver<(Fleet, Election)>,
    task: AbortOnDropHandle<Error>,
}

/// A member's part in the election of the scheduler.
pub struct Candidate {
    offer: watch::Sender<(Offer, Candidacy)>,
    fleet: watch::Receiver<(Fleet, Election)>,
}

impl Candidate {
    /// Tells the fleet whether this member can be the scheduler.
    pub fn stand(&self, new: Candidacy) {
        self.offer.send_if_modified(|(_, current)| std::mem::replace(current, new) != new);
    }

    /// Waits for the members to change, and for ever once the membership is over. Safe to cancel.
    pub async fn changed(&mut self) -> (Fleet, Election) {
        match self.fleet.changed().await {
            Ok(()) => self.fleet.borrow_and_update().clone(),
            Err(_) => std::future::pending().await,
        }
    }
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
        let (offer, offers) = watch::channel((me.offer.clone(), Candidacy::None));
        let (fleets, fleet) = watch::channel(Default::default());
        let (elections, election) = watch::channel(Default::default());
        let heartbeater =
            Heartbeater::register(ledger.clone(), me.clone(), offers, fleets, elections).await?;
        let task = AbortOnDropHandle::new(tokio::spawn(heartbeater.run()));
        Ok(Self { records: ledger.records.clone(), me, offer, fleet, election, task })
    }

    /// The name and incarnation to which this process's leases belong.
    pub fn holder(&self) -> &Holder {
        &self.me.holder
    }

    /// Tells the fleet what this member can now do.
    pub fn offer(&self, offer: Offer) {
        self.offer.send_if_modified(|(current, _)| std::mem::replace(current, offer) != *current);
    }

    /// Its part in the election.
    pub fn candidate(&self) -> Candidate {
        Candidate { offer: self.offer.clone(), fleet: self.election.clone() }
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
        let key = self.me.key();
        while let Some(stored) = self.records.get::<Member>(&key).await?
            && stored.record.holder == self.me.holder
            && self.records.remove(&key, stored.revision).await?.is_none()
        {}
        Ok(())
    }
}
