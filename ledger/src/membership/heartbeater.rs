//! A member's heartbeat, and its watch on the others.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::OptionFuture;
use futures_util::{StreamExt, stream};
use proofmill_pipeline::task::Id;
use proofmill_store::{
    Entry, Error, Event, Filter, Record, Records, Result, Revision, Versioned, Watch, WatchCache,
};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::election::{Candidacy, Election};
use super::failure_detector::{FailureDetector, Scope};
use super::leader::lead;
use super::member::{Fleet, Heartbeat, Member, Offer, StoredMember, register_types};
use super::name::is_name_taken;
use crate::ledger::Ledger;

const BEATS_REMEMBERED: usize = 64;

pub(super) struct Heartbeater {
    ledger: Ledger,
    records: Records,
    /// The time between two heartbeats.
    interval: Duration,
    me: Member,
    /// The revision at which `me` was last written.
    registered: Revision,
    offers: watch::Receiver<(Offer, Candidacy)>,
    fleet: watch::Sender<Fleet>,
    election: watch::Sender<(Fleet, Election)>,
    members: WatchCache<Versioned<StoredMember>>,
    detector: FailureDetector,
    serial: u64,
    sent: VecDeque<(u64, Instant)>,
    last_sent: Instant,
    leader: Option<AbortOnDropHandle<Result<Infallible>>>,
}

impl Heartbeater {
    pub(super) async fn register(
        ledger: Ledger,
        me: Member,
        offers: watch::Receiver<(Offer, Candidacy)>,
        fleet: watch::Sender<Fleet>,
        election: watch::Sender<(Fleet, Election)>,
    ) -> Result<Self> {
        register_types(&ledger.records);
        if is_name_taken(&ledger.records, &me).await? {
            return Err(name_taken(&me));
        }
        let registered = ledger.records.put(&me.key(), &me, None).await?;
        let interval = ledger.pipeline().delivery.heartbeat;
        let mut heartbeater = Self {
            records: ledger.records.clone(),
            detector: FailureDetector::new(me.heartbeat_key().id, interval, me.lease),
            members: WatchCache::default(),
            serial: 0,
            sent: VecDeque::new(),
            last_sent: Instant::now(),
            leader: None,
            ledger,
            interval,
            me,
            registered,
            offers,
            fleet,
            election,
        };
        heartbeater.beat().await?;
        Ok(heartbeater)
    }

    pub(super) async fn run(mut self) -> Error {
        let Err(error) = self.attend().await;
        error
    }

    async fn attend(&mut self) -> Result<Infallible> {
        let mut members = self.records.watch(vec![Member::filter()]);
        let (mut scope, mut beats): (_, Watch) = (None, stream::pending().boxed());
        loop {
            if self.members.is_caught_up()
                && let wanted = self.detector.refocus(Instant::now())
                && scope.as_ref() != Some(wanted)
            {
                beats = self.records.watch(filters(scope.insert(wanted.clone())));
            }
            let regular = self.last_sent + self.interval;
            let lapse = self.detector.next_lapse(self.last_sent);
            let due = lapse.map_or(regular, |lapse| lapse.min(regular));
            tokio::select! {
                biased;
                Some(event) = members.next() => self.on_member(event?).await?,
                Some(event) = beats.next() => if let Event::Put(entry) = event? {
                    self.on_beat(&entry).await?;
                },
                () = sleep_until(due) => self.beat().await?,
                Ok(()) = self.offers.changed() => self.register_again().await?,
                Some(ended) = OptionFuture::from(self.leader.as_mut()) => {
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
        let beat =
            Heartbeat::Alive { incarnation: self.me.holder.incarnation, serial: self.serial };
        let key = self.me.heartbeat_key();
        let put = self.records.store().put(&key, self.records.encode(&beat), Some(self.me.lease));
        match timeout(self.interval, self.records.try_once(put)).await {
            Ok(Ok(revision)) => self.records.saw_revision(revision),
            Ok(Err(error)) if !error.is_transient() => return Err(error),
            Ok(Err(error)) => {
                if matches!(error, Error::Full(_)) {
                    self.detector.refused();
                }
                self.records.warn_waiting(&error);
            }
            Err(_) => self.records.warn_waiting(&"the store did not answer a heartbeat"),
        }
        Ok(())
    }

    async fn on_beat(&mut self, entry: &Entry) -> Result<()> {
        let (mine, now) = (entry.key == self.me.heartbeat_key(), Instant::now());
        match entry.decode()? {
            Heartbeat::Challenge if mine && entry.revision > self.registered => {
                tracing::warn!("another {} tried to start with this one's name", self.me.role);
                self.beat().await?;
            }
            Heartbeat::Challenge => {}
            Heartbeat::Alive { incarnation, serial }
                if incarnation == self.me.holder.incarnation =>
            {
                if let Some(&(_, sent)) = self.sent.iter().find(|&&(other, _)| other == serial) {
                    for dead in self.detector.echoed(sent, now) {
                        self.remove_dead(dead).await?;
                    }
                }
            }
            Heartbeat::Alive { .. } => _ = self.detector.heard(entry.key.id, entry.revision, now),
        }
        Ok(())
    }

    /// One try only: a verdict must not wait out an outage and then be applied.
    async fn remove_dead(&mut self, beat: Id) -> Result<()> {
        let mut members = self.members.items().values();
        let dead = members.find(|member| member.record.member.heartbeat_key().id == beat);
        let Some(dead) = dead else { return Ok(()) };
        let (Member { holder, role, lease, .. }, key) =
            (&dead.record.member, dead.record.member.key());
        let removal = async {
            // A watch that lags skips heartbeats that have been overwritten. The store has the last.
            let last = self.records.store().get(&Heartbeat::at(beat)).await?;
            let last = last.filter(|last| matches!(last.decode(), Ok(Heartbeat::Alive { .. })));
            if last.is_some_and(|last| self.detector.heard(beat, last.revision, Instant::now())) {
                return Ok(None);
            }
            self.records.store().remove(&key, dead.revision).await
        };
        match timeout(self.interval, self.records.try_once(removal)).await {
            Ok(Ok(Some(_))) => tracing::warn!(
                "the {role} `{}` was silent for {lease:?}, and is taken for dead",
                holder.host
            ),
            Ok(Err(error)) if !error.is_transient() => return Err(error),
            _ => {}
        }
        Ok(())
    }

    async fn on_member(&mut self, event: Event) -> Result<()> {
        let own = self.me.key().id;
        let changes = self.members.apply(&event, |entry| {
            let mut record = entry.decode::<StoredMember>()?;
            let is_rewritten = entry.key.id == own && entry.revision > self.registered;
            if is_rewritten && record.member.holder != self.me.holder {
                return Err(name_taken(&self.me));
            }
            record.member.offer.advert.take();
            Ok(Some(Versioned { record, revision: entry.revision }))
        })?;
        for (id, before) in changes {
            match (before, self.members.items().get(&id)) {
                (Some(before), Some(now)) if before.revision == now.revision => {}
                (_, Some(Versioned { record: StoredMember { member, .. }, .. })) => {
                    self.detector.joined(member.heartbeat_key().id, member.lease, Instant::now())
                }
                (Some(before), None) => self.detector.left(before.record.member.heartbeat_key().id),
                (None, None) => {}
            }
        }
        if self.members.is_caught_up() {
            if !self.members.items().contains_key(&own) {
                self.register_again().await?;
            }
            self.publish();
        }
        Ok(())
    }

    async fn register_again(&mut self) -> Result<()> {
        let (key, (offer, candidacy)) = (self.me.key(), self.offers.borrow_and_update().clone());
        let me = StoredMember { member: Member { offer, ..self.me.clone() }, candidacy };
        match self.records.read::<StoredMember>(&key).await? {
            Some(stored) if stored == me => return Ok(()),
            Some(it) if it.member.holder != self.me.holder => return Err(name_taken(&self.me)),
            Some(_) => {}
            None => tracing::warn!("this {} was taken for dead, and joins again", self.me.role),
        }
        self.registered = self.records.put(&key, &me, None).await?;
        Ok(())
    }

    fn publish(&mut self) {
        let members = self.members.items();
        let election = Election::among(members.values().map(|it| it.record.ballot()));
        let fleet: BTreeMap<_, _> =
            members.iter().map(|(&id, it)| (id, it.record.member.clone())).collect();
        let first = fleet.values().min_by_key(|member| member.role);
        if first.is_none_or(|first| first.holder != self.me.holder) {
            self.leader = None;
        } else if self.leader.is_none() {
            self.leader = Some(AbortOnDropHandle::new(tokio::spawn(lead(self.ledger.clone()))));
        }
        let fleet = Fleet::from(fleet);
        self.fleet.send_replace(fleet.clone());
        self.election.send_replace((fleet, election));
    }
}

fn filters(scope: &Scope) -> Vec<Filter> {
    match scope {
        Scope::Everyone => vec![Heartbeat::filter()],
        Scope::Only(members) => members.iter().map(|&id| Filter::key(Heartbeat::at(id))).collect(),
    }
}

fn name_taken(me: &Member) -> Error {
    Error::NameTaken { role: me.role, name: me.holder.host.clone() }
}
