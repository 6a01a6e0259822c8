//! A process's own scheduler, whether it is idle, stands by or acts.

use futures_util::future::OptionFuture;
use futures_util::stream::ReadyChunks;
use futures_util::{FutureExt, StreamExt};
use proofmill_ledger::Ledger;
use proofmill_ledger::membership::Fleet;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::Id;
use proofmill_scheduler::protocol::{Orders, Report};
use proofmill_scheduler::{Action, QuarantinedWorker, Scheduler};
use proofmill_store::{Error, Result, Revision, Watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::recovery::recover;

const EVENTS_AT_ONCE: usize = 1024;

/// What a process does about scheduling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duty {
    /// It watches nothing, and so its memory does not grow with the backlog.
    None,
    Standby,
    Active,
}

pub(crate) struct Seat {
    ledger: Ledger,
    scheduler: Scheduler,
    fleet: Option<Fleet>,
    duty: Duty,
    events: Option<ReadyChunks<Watch>>,
    writes: JoinSet<Result<Option<Recovered>>>,
}

/// A task, and the revision at which a recovery left it.
type Recovered = (Id, Option<Revision>);

impl Seat {
    pub(crate) fn new(ledger: Ledger) -> Self {
        ledger.records.quarantine().register::<QuarantinedWorker>();
        let scheduler = Scheduler::new(ledger.records.new_id(), ledger.routing.delivery());
        Self {
            ledger,
            scheduler,
            fleet: None,
            duty: Duty::None,
            events: None,
            writes: JoinSet::new(),
        }
    }

    pub(crate) fn is_warm(&self) -> bool {
        self.events.is_some() && self.scheduler.is_caught_up()
    }

    pub(crate) fn on_fleet(&mut self, fleet: Fleet) {
        if self.duty != Duty::None {
            self.scheduler.on_fleet(fleet.clone(), now());
        }
        self.fleet = Some(fleet);
    }

    /// An idle one listens too, since an agent may learn of an election first.
    pub(crate) fn on_report(&mut self, report: Report) {
        self.scheduler.on_report(report, now());
    }

    pub(crate) fn set_duty(&mut self, duty: Duty) {
        match (std::mem::replace(&mut self.duty, duty), duty) {
            (Duty::None, Duty::Standby | Duty::Active) => {
                let watch = self.ledger.records.watch(Scheduler::filters());
                self.events = Some(watch.ready_chunks(EVENTS_AT_ONCE));
                self.fleet.iter().for_each(|fleet| self.scheduler.on_fleet(fleet.clone(), now()));
            }
            (Duty::Standby | Duty::Active, Duty::None) => {
                let Ledger { records, routing, .. } = &self.ledger;
                (self.events, self.scheduler) =
                    (None, Scheduler::new(records.new_id(), routing.delivery()));
            }
            _ => {}
        }
    }

    /// Starts the writes that are due, and gives the orders to send.
    pub(crate) fn act(&mut self) -> Vec<(Id, Orders)> {
        self.scheduler.on_delivery(self.ledger.routing.delivery());
        if self.duty != Duty::Active {
            self.scheduler.stand_by(now());
            return Vec::new();
        }
        let mut orders = Vec::new();
        for action in self.scheduler.actions(now()) {
            let ledger = self.ledger.clone();
            let write = match action {
                Action::Send(agent, these) => {
                    orders.push((agent, these));
                    continue;
                }
                Action::Recover(key, recovery) => {
                    async move { Ok(Some((key.id, recover(&ledger, &key, recovery).await?))) }
                        .boxed()
                }
                Action::Quarantine(record) => async move {
                    log_quarantine(&record);
                    ledger.records.put(&record.key(), &record, None).await.map(|_| None)
                }
                .boxed(),
                Action::Release(key) => {
                    async move { ledger.records.delete(&key).await.map(|()| None) }.boxed()
                }
            };
            self.writes.spawn(write);
        }
        orders
    }

    /// Waits for something that may call for action, and takes it in. Safe to cancel.
    pub(crate) async fn next(&mut self) -> Result<()> {
        let timer = self.scheduler.next_timer().map(|due| sleep_until(due.into()));
        tokio::select! {
            biased;
            Some(written) = self.writes.join_next() => {
                let written = written.map_err(|panic| Error::Local(panic.to_string()))??;
                written.inspect(|&(task, revision)| self.scheduler.on_recovered(task, revision, now()));
            }
            Some(Some(events)) = OptionFuture::from(self.events.as_mut().map(StreamExt::next)) => {
                for event in events {
                    self.scheduler.observe(&event?, now())?;
                }
            }
            Some(()) = OptionFuture::from(timer) => {}
            else => std::future::pending().await,
        }
        Ok(())
    }
}

fn now() -> std::time::Instant {
    Instant::now().into_std()
}

fn log_quarantine(QuarantinedWorker { holder, worker, failure, evidence, .. }: &QuarantinedWorker) {
    let (host, stage, gpu) = (&holder.host, &worker.stage, worker.gpu.as_deref());
    let (count, failure) = (evidence.len(), escaped(failure));
    tracing::error!(
        host,
        stage,
        gpu,
        "a worker is quarantined, as others proved {count} tasks that it failed: {failure}"
    );
}
