//! Keeping the scheduler's picture of the tasks up to date.

use proofmill_ledger::fleet::Fleet;
use proofmill_ledger::store::{Entry, Event};
use proofmill_ledger::{Cancel, Key, Kind, Result};
use proofmill_pipeline::task::Id;
use tokio::time::Instant;

use super::Scheduler;
use super::card::{Card, Due, Scene};

impl Scheduler {
    pub(crate) fn observe(&mut self, event: Event, now: Instant) -> Result<()> {
        match event {
            Event::Reset => {
                (self.caught_up, self.drain_replayed) = (false, false);
                self.cards
                    .keys()
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|id| self.forget(id));
            }
            Event::CaughtUp => {
                self.caught_up = true;
                self.told_to_drain = self.drain_replayed;
                self.review_cancelled(now);
                self.jobs
                    .keys()
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|id| self.review(id, now));
            }
            Event::Put(entry) => match entry.key.kind {
                Kind::Cancel => {
                    let cancel: Cancel = entry.decode()?;
                    if cancel.fork > self.forks.latest() {
                        self.forks.begin(cancel.fork, cancel.from);
                        // A replay brings every cancel there ever was, and its end reviews once.
                        if self.caught_up {
                            self.review_cancelled(now);
                        }
                    }
                }
                Kind::Pressure => self.pressure = entry.decode()?,
                Kind::Drain => (self.told_to_drain, self.drain_replayed) = (true, true),
                _ => self.put(&entry, now)?,
            },
            Event::Removed(Key { kind: Kind::Drain, .. }, _) => {
                (self.told_to_drain, self.drain_replayed) = (false, false)
            }
            Event::Removed(key, _) => {
                self.forget(key.id);
                self.review(key.id, now);
            }
        }
        Ok(())
    }

    pub(crate) fn on_fleet(&mut self, fleet: Fleet, now: Instant) {
        self.incarnations = fleet.values().map(|member| member.holder.incarnation).collect();
        self.fleet = Some(fleet);
        self.review_where(|card| !card.is_plain(), now);
    }

    fn put(&mut self, entry: &Entry, now: Instant) -> Result<()> {
        let Key { reader, lane, id, .. } = &entry.key;
        let Some(stage) = self.pipeline.stages.iter().position(|stage| stage.name == *reader)
        else {
            return Ok(());
        };
        self.forget(*id);
        let card =
            Card::new(self.lane(stage, lane), entry.decode()?, entry.revision, &self.me.host, now);
        self.lanes[card.lane].running += usize::from(card.is_running());
        self.courtesy.began(card.holders());
        if card.is_plain() {
            self.records.keep(*id, &entry.value);
        }
        self.cards.insert(*id, card);
        self.review(*id, now);
        Ok(())
    }

    fn forget(&mut self, id: Id) {
        self.withdraw(id);
        if let Some(card) = self.cards.remove(&id) {
            self.lanes[card.lane].running -= usize::from(card.is_running());
            self.courtesy.ended(card.holders());
            self.records.take(id);
        }
    }

    /// Takes a task out of line. Its timers stay: one that fires for nothing does no harm.
    pub(super) fn withdraw(&mut self, id: Id) {
        self.chores.remove(&id);
        if let Some(card) = self.cards.get(&id) {
            self.lanes[card.lane].claimable.remove(&(card.priority, id));
        }
    }

    fn review_cancelled(&mut self, now: Instant) {
        let forks = self.forks.clone();
        self.review_where(|card| card.is_cancelled(&forks), now);
    }

    fn review_where(&mut self, concerned: impl Fn(&Card) -> bool, now: Instant) {
        let ids: Vec<_> =
            self.cards.iter().filter(|(_, card)| concerned(card)).map(|(&id, _)| id).collect();
        ids.into_iter().for_each(|id| self.review(id, now));
    }

    /// Works out anew what is due for a task.
    pub(super) fn review(&mut self, id: Id, now: Instant) {
        #[cfg(test)]
        super::tests::count_review();
        self.withdraw(id);
        if !self.settle(id, now) {
            return;
        }
        let Some(card) = self.cards.get_mut(&id) else { return };
        let (lane, delivery) = (&mut self.lanes[card.lane], &self.pipeline.delivery);
        let stage = &self.pipeline.stages[lane.stage];
        let scene = Scene {
            me: &self.me,
            delivery,
            forks: &self.forks,
            fleet: self.fleet.as_ref(),
            incarnations: &self.incarnations,
            stage,
            lane: &lane.name,
        };
        match card.due(&scene, now) {
            Due::At(due) => drop(self.timers.insert((due, id))),
            Due::Claim if lane.need.is_some() => drop(lane.claimable.insert((card.priority, id))),
            Due::Claim | Due::Nothing => {}
            Due::Chore(chore) => drop(self.chores.insert(id, chore)),
        }
    }
}
