//! A member's heartbeat, and its watch on the others.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;

use futures_util::future::OptionFuture;
use futures_util::{StreamExt, stream};
use proofmill_pipeline::task::Id;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::beat::{Beat, is_name_taken};
use super::liveness::{Liveness, Scope};
use super::{Fleet, Member, Offer, steward};
use crate::store::{Entry, Event, Revision, Watch};
use crate::{Error, Filter, Key, Kind, Ledger, Result, Versioned};

const BEATS_REMEMBERED: usize = 64;

pub(super) struct Presence {
    ledger: Ledger,
    me: Member,
    /// The revision at which `me` was last written.
    registered: Revision,
    offers: watch::Receiver<Offer>,
    fleet: watch::Sender<Fleet>,
    members: BTreeMap<Id, Versioned<Member>>,
    /// The members that a replay has shown so far, while one is under way.
    replayed: Option<Vec<Id>>,
    liveness: Liveness,
    serial: u64,
    sent: VecDeque<(u64, Instant)>,
    last_sent: Instant,
    steward: Option<AbortOnDropHandle<Result<Infallible>>>,
}

impl Presence {
    pub(super) async fn register(
        ledger: Ledger,
        me: Member,
        offers: watch::Receiver<Offer>,
        fleet: watch::Sender<Fleet>,
    ) -> Result<Self> {
        if is_name_taken(&ledger, &me).await? {
            return Err(name_taken(&me));
        }
        let registered = ledger.put(&me.key(Kind::Member), &me, None).await?;
        let liveness =
            Liveness::new(me.key(Kind::Beat).id, ledger.pipeline().delivery.heartbeat, me.lease);
        let (members, sent, steward) = Default::default();
        let (replayed, last_sent) = (Some(Vec::new()), Instant::now());
        let mut presence = Self {
            ledger,
            me,
            registered,
            offers,
            fleet,
            members,
            replayed,
            liveness,
            serial: 0,
            sent,
            last_sent,
            steward,
        };
        presence.beat().await?;
        Ok(presence)
    }

    pub(super) async fn run(mut self) -> Error {
        let Err(error) = self.attend().await;
        error
    }

    async fn attend(&mut self) -> Result<Infallible> {
        let mut members = self.ledger.watch(vec![Filter::all(Kind::Member)]);
        let (mut scope, mut beats): (_, Watch) = (None, stream::pending().boxed());
        loop {
            if self.replayed.is_none()
                && scope.as_ref() != Some(self.liveness.refocus(Instant::now()))
            {
                beats = self
                    .ledger
                    .watch(filters(scope.insert(self.liveness.refocus(Instant::now()).clone())));
            }
            let regular = self.last_sent + self.ledger.pipeline().delivery.heartbeat;
            let due = self
                .liveness
                .next_lapse(self.last_sent)
                .map_or(regular, |lapse| lapse.min(regular));
            tokio::select! {
                biased;
                Some(event) = members.next() => self.on_member(event?).await?,
                Some(event) = beats.next() => if let Event::Put(entry) = event? {
                    self.on_beat(&entry).await?;
                },
                () = sleep_until(due) => self.beat().await?,
                Ok(()) = self.offers.changed() => {
                    self.me.offer = self.offers.borrow_and_update().clone();
                    self.register_again().await?;
                }
                Some(ended) = OptionFuture::from(self.steward.as_mut()) => {
                    return ended.unwrap_or_else(|panic| Err(Error::Local(panic.to_string())));
                }
            }
        }
    }

    /// One try only: the next heartbeat is the retry.
    async fn beat(&mut self) -> Result<()> {
        (self.serial, self.last_sent) = (self.serial + 1, Instant::now());
        self.sent.truncate(BEATS_REMEMBERED);
        self.sent.push_front((self.serial, self.last_sent));
        let beat = Beat::Alive { incarnation: self.me.holder.incarnation, serial: self.serial };
        let (key, guard) = (self.me.key(Kind::Beat), self.ledger.guard());
        let put = self.ledger.store().put(&key, self.ledger.encode(&beat), Some(self.me.lease));
        match timeout(self.ledger.pipeline().delivery.heartbeat, guard.once(put)).await {
            Ok(Ok(revision)) => guard.rollback.saw_revision(revision),
            Ok(Err(error)) if !error.is_passing() => return Err(error),
            Ok(Err(error)) => {
                if matches!(error, Error::Full(_)) {
                    self.liveness.refused();
                }
                self.ledger.complain(&error);
            }
            Err(_) => self.ledger.complain(&"the store did not answer a heartbeat"),
        }
        Ok(())
    }

    async fn on_beat(&mut self, entry: &Entry) -> Result<()> {
        let (mine, now) = (entry.key == self.me.key(Kind::Beat), Instant::now());
        match entry.decode()? {
            Beat::Challenge if mine && entry.revision > self.registered => {
                tracing::warn!("another {} tried to start with this one's name", self.me.role);
                self.beat().await?;
            }
            Beat::Challenge => {}
            Beat::Alive { incarnation, serial } if incarnation == self.me.holder.incarnation => {
                if let Some(&(_, sent)) = self.sent.iter().find(|&&(other, _)| other == serial) {
                    for dead in self.liveness.echoed(sent, now) {
                        self.strike_off(dead).await?;
                    }
                }
            }
            Beat::Alive { .. } => _ = self.liveness.heard(entry.key.id, entry.revision, now),
        }
        Ok(())
    }

    /// One try only: a verdict must not wait out an outage and then be carried out.
    async fn strike_off(&mut self, beat: Id) -> Result<()> {
        let Some(dead) =
            self.members.values().find(|member| member.record.key(Kind::Beat).id == beat)
        else {
            return Ok(());
        };
        let (Member { holder, role, lease, .. }, key) =
            (&dead.record, dead.record.key(Kind::Member));
        let removal = async {
            // A watch that lags skips heartbeats that have been overwritten. The leader has the last.
            let last = self.ledger.store().get(&Key::new(Kind::Beat, beat)).await?;
            let last = last.filter(|last| matches!(last.decode(), Ok(Beat::Alive { .. })));
            if last.is_some_and(|last| self.liveness.heard(beat, last.revision, Instant::now())) {
                return Ok(None);
            }
            self.ledger.store().remove(&key, dead.revision).await
        };
        match timeout(self.ledger.pipeline().delivery.heartbeat, self.ledger.guard().once(removal))
            .await
        {
            Ok(Ok(Some(_))) => tracing::warn!(
                "the {role} `{}` was silent for {lease:?}, and is taken for dead",
                holder.host
            ),
            Ok(Err(error)) if !error.is_passing() => return Err(error),
            _ => {}
        }
        Ok(())
    }

    async fn on_member(&mut self, event: Event) -> Result<()> {
        let own = self.me.key(Kind::Member).id;
        match event {
            Event::Reset => self.replayed = Some(Vec::new()),
            Event::Put(entry) => {
                let (id, mut member) = (entry.key.id, entry.decode::<Member>()?);
                if id == own && entry.revision > self.registered && member.holder != self.me.holder
                {
                    return Err(name_taken(&self.me));
                }
                self.replayed.iter_mut().for_each(|replayed| replayed.push(id));
                if self.members.get(&id).is_none_or(|known| known.revision != entry.revision) {
                    self.liveness.joined(member.key(Kind::Beat).id, member.lease, Instant::now());
                }
                member.offer.advert.take();
                self.members.insert(id, Versioned { record: member, revision: entry.revision });
            }
            Event::Removed(key, _) => self.forget(key.id),
            Event::CaughtUp => {
                let replayed = self.replayed.take().unwrap_or_default();
                let gone: Vec<_> =
                    self.members.keys().filter(|id| !replayed.contains(id)).copied().collect();
                gone.into_iter().for_each(|id| self.forget(id));
            }
        }
        if self.replayed.is_none() {
            if !self.members.contains_key(&own) {
                self.register_again().await?;
            }
            self.publish();
        }
        Ok(())
    }

    fn forget(&mut self, id: Id) {
        if let Some(member) = self.members.remove(&id) {
            self.liveness.left(member.record.key(Kind::Beat).id);
        }
    }

    async fn register_again(&mut self) -> Result<()> {
        let key = self.me.key(Kind::Member);
        match self.ledger.get::<Member>(&key).await? {
            Some(stored) if stored.record == self.me => return Ok(()),
            Some(stored) if stored.record.holder != self.me.holder => {
                return Err(name_taken(&self.me));
            }
            Some(_) => {}
            None => tracing::warn!("this {} was taken for dead, and joins again", self.me.role),
        }
        self.registered = self.ledger.put(&key, &self.me, None).await?;
        Ok(())
    }

    fn publish(&mut self) {
        let fleet: BTreeMap<_, _> =
            self.members.iter().map(|(&id, member)| (id, member.record.clone())).collect();
        let first = fleet.values().min_by_key(|member| member.role);
        if first.is_none_or(|first| first.holder != self.me.holder) {
            self.steward = None;
        } else if self.steward.is_none() {
            self.steward =
                Some(AbortOnDropHandle::new(tokio::spawn(steward::serve(self.ledger.clone()))));
        }
        self.fleet.send_replace(fleet.into());
    }
}

fn filters(scope: &Scope) -> Vec<Filter> {
    match scope {
        Scope::Everyone => vec![Filter::all(Kind::Beat)],
        Scope::Only(members) => {
            members.iter().map(|&id| Filter::key(Key::new(Kind::Beat, id))).collect()
        }
    }
}

fn name_taken(me: &Member) -> Error {
    Error::NameTaken { role: me.role, name: me.holder.host.clone() }
}
