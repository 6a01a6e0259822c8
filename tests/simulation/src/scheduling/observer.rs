//! Keeps the facts in step with the store, with no delay.

use std::collections::BTreeMap;

use proofmill_ledger::membership::Member;
use proofmill_pipeline::task::{Failure, Id, State, Task};
use proofmill_scheduler::QuarantinedWorker;
use proofmill_store::{Entry, Event, Filter, Kind, NONE, Record};
use tokio::time::Instant;

use super::blame;
use super::facts::{TaskFacts, Worker};
use super::site::{Sight, Site};

pub(super) struct Observer<'a> {
    site: &'a Site,
    /// The host of each agent's record.
    members: BTreeMap<Id, usize>,
}

impl<'a> Observer<'a> {
    pub(super) async fn run(site: &'a Site) {
        let (mut observer, mut seen) = (Self { site, members: BTreeMap::new() }, 0);
        let filters = vec![Filter::all(Kind::Task), Member::filter(), QuarantinedWorker::filter()];
        // An outage ends every watch.
        loop {
            let mut events = site.world.disk().watch(site.world.next_number(), filters.clone());
            while let Some(event) = events.recv().await {
                match event {
                    Event::Put(entry) if entry.revision > seen => {
                        seen = entry.revision;
                        observer.on_put(&entry);
                    }
                    Event::Removed(key, revision) if revision > seen => {
                        seen = revision;
                        observer.on_removed(key.id);
                    }
                    _ => {}
                }
            }
        }
    }

    fn on_put(&mut self, entry: &Entry) {
        match entry.key.kind {
            Kind::Task => self.on_task(entry),
            Kind::Member => self.on_member(entry),
            _ => self.on_quarantine(entry),
        }
    }

    fn on_task(&self, entry: &Entry) {
        let (site, id, task) = (self.site, entry.key.id, entry.decode::<Task>().unwrap());
        let ready_at = match task.state {
            State::Ready { backoff } => Some(Instant::now() + backoff),
            _ => None,
        };
        let (stage, priority) =
            (site.plan.stage_named(&entry.key.reader), task.priority(entry.revision));
        if task.history.iter().any(|it| it.failure == Failure::HostLost) {
            site.saw(Sight::LostHost);
        }
        let known = TaskFacts { stage, priority, ready_at, failures: task.history };
        let facts = &mut site.facts();
        if matches!(task.state, State::Dead(_)) {
            site.saw(Sight::Death);
            site.report(blame::check_death(&site.plan, facts, id, &known));
            facts.tasks.remove(&id);
        } else {
            facts.tasks.insert(id, known);
        }
    }

    fn on_member(&mut self, entry: &Entry) {
        let (plan, Member { holder, offer, .. }) = (&self.site.plan, entry.decode().unwrap());
        let Some(host) = plan.host_named(&holder.host) else { return };
        self.members.insert(entry.key.id, host);
        let facts = &mut self.site.facts();
        let offers = &mut facts.host(host).offers;
        for (index, stage) in plan.stages.iter().enumerate() {
            match offer.serves(stage.name, NONE) {
                true => _ = offers.entry(index).or_insert_with(Instant::now),
                false => _ = offers.remove(&index),
            }
        }
    }

    fn on_quarantine(&self, entry: &Entry) {
        let (plan, QuarantinedWorker { holder, worker, .. }) =
            (&self.site.plan, entry.decode().unwrap());
        let host = plan.host_named(&holder.host).unwrap();
        let card = worker.gpu.map(|uuid| plan.hosts[host].card(&uuid));
        let worker = Worker { host, stage: plan.stage_named(&worker.stage), card };
        self.site.facts().quarantined.insert(entry.key.id, worker);
        self.site.saw(Sight::Quarantine);
    }

    fn on_removed(&self, id: Id) {
        let (facts, now) = (&mut self.site.facts(), Some(Instant::now()));
        facts.tasks.remove(&id);
        if let Some(&host) = self.members.get(&id) {
            facts.host(host).offers.clear();
            facts.host(host).lost_at = now;
        }
        if let Some(worker) = facts.quarantined.remove(&id) {
            facts.workers.entry(worker).or_default().cleared_at = now;
            if facts.fair_since.is_some() {
                self.site.saw(Sight::Release);
            }
        }
    }
}
