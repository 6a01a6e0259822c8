//! The collector service: it feeds the planners, and does what they say.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use proofmill_ledger::membership::{Fleet, Membership};
use proofmill_ledger::{
    Backpressure, Cancel, CommitAge, DoneReason, InputRange, Ledger, RoutingTable,
};
use proofmill_pipeline::file::Collector;
use proofmill_pipeline::task::{Holder, Id, Role, Task};
use proofmill_scheduler_service::SchedulerService;
use proofmill_store::{Error, Event, Filter, Key, Kind, Record, Result};
use proofmill_telemetry::{LeftOut, Reporter, count_left_out};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::agreement::RuleAgreement;
use crate::barrier::{self, Barrier, IN_FLIGHT};
use crate::planner::{Action, Planner};
use crate::{Strategies, emit};

const EVENTS_AT_ONCE: usize = 1024;
/// Another collector can finish whatever this one leaves, so it does not wait long for the store.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(3);

/// Serves all the collectors of a pipeline, beside any number of others that do.
pub struct Service {
    ledger: Ledger,
    membership: Membership,
    fleet: Fleet,
    agreement: RuleAgreement,
    /// Whether the fleet is yet to hear of new rules. That waits until all actions have ended.
    offer_is_due: bool,
    planners: Vec<Planner>,
    jobs: JoinSet<Result<Done>>,
}

struct Done {
    planner: usize,
    group: Option<Id>,
    probed: Option<Option<DoneReason>>,
}

impl Service {
    /// Joins the fleet under `name`.
    pub async fn join(ledger: Ledger, name: &str, strategies: &Strategies) -> Result<Self> {
        let planners = planners(&ledger, strategies)?;
        let mut agreement = RuleAgreement::new(ledger.pipeline());
        agreement.observe(&ledger.routing.latest_table().await?);
        let holder = Holder { host: name.to_owned(), incarnation: ledger.records.new_id() };
        let membership =
            Membership::join(&ledger, Role::Collector, holder, agreement.offer()).await?;
        let (fleet, offer_is_due, jobs) = Default::default();
        Ok(Self { ledger, membership, fleet, agreement, offer_is_due, planners, jobs })
    }

    /// Works until `stop`, and then hands its partitions to the others.
    pub async fn run(mut self, stop: CancellationToken) -> Result<()> {
        let watched = [filters(&self.planners), vec![RoutingTable::filter()]].concat();
        let mut events = self.ledger.records.watch(watched).ready_chunks(EVENTS_AT_ONCE);
        let mut scheduling = SchedulerService::start(&self.ledger, &self.membership);
        let mut reporter = Reporter::start(&self.ledger);
        reporter.count_tasks(true);
        loop {
            if self.offer_is_due && self.jobs.is_empty() {
                self.membership.offer(self.agreement.offer());
                self.offer_is_due = false;
            }
            self.dispatch();
            let has_room = self.has_room();
            let timer =
                self.planners.iter().filter_map(Planner::next_timer).min().filter(|_| has_room);
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                () = reporter.answer() => {}
                error = scheduling.failed() => return Err(error),
                fleet = self.membership.changed() => {
                    self.fleet = fleet?;
                    self.share();
                }
                Some(done) = self.jobs.join_next() => {
                    let Done { planner, group, probed } = done.map_err(|panic| Error::Local(panic.to_string()))??;
                    group.into_iter().for_each(|group| self.planners[planner].done(group, probed, Instant::now()));
                }
                Some(events) = events.next() => for event in events {
                    let (event, now) = (event?, Instant::now());
                    if let Event::Put(entry) = &event && entry.key.kind == RoutingTable::KIND {
                        self.offer_is_due |= self.agreement.observe(&entry.decode()?);
                        self.share();
                    }
                    self.planners.iter_mut().try_for_each(|planner| planner.observe(&event, now))?;
                },
                Some(()) = OptionFuture::from(timer.map(sleep_until)) => {}
            }
        }
        let leaving = async {
            while let Some(done) = self.jobs.join_next().await {
                done.map_err(|panic| Error::Local(panic.to_string()))??;
            }
            self.membership.leave().await
        };
        timeout(SHUTDOWN_TIMEOUT, leaving).await.unwrap_or_else(|_| {
            tracing::warn!(
                "the store did not answer; the others take over when this collector's lease lapses"
            );
            Ok(())
        })
    }

    /// Takes one action from each planner in turn, so that none starves another.
    fn dispatch(&mut self) {
        let mut any = true;
        while std::mem::take(&mut any) && self.has_room() {
            for (index, planner) in self.planners.iter_mut().enumerate() {
                let Some((group, action)) = planner.next(Instant::now()) else { continue };
                let (ledger, name) = (self.ledger.clone(), planner.name().to_owned());
                let host = self.membership.holder().host.clone();
                self.jobs.spawn(async move {
                    let probed = act(&ledger, &host, &name, action).await?;
                    Ok(Done { planner: index, group, probed })
                });
                any = true;
            }
        }
    }

    fn has_room(&self) -> bool {
        self.jobs.len() < IN_FLIGHT && !self.offer_is_due
    }

    fn share(&mut self) {
        let me = &self.membership.holder().host;
        for planner in &mut self.planners {
            planner.serve(self.agreement.partitions(planner.name(), me, &self.fleet));
        }
    }
}

pub(crate) fn planners(ledger: &Ledger, strategies: &Strategies) -> Result<Vec<Planner>> {
    ledger.records.quarantine().register::<Barrier>();
    let pipeline = ledger.pipeline();
    let planner = |it: &Collector| Planner::new(pipeline.clone(), it.clone(), strategies.clone());
    pipeline.collectors.iter().map(planner).collect()
}

/// One watch for all of it, so that an input is never seen before the cancel that came ahead of it.
pub(crate) fn filters(planners: &[Planner]) -> Vec<Filter> {
    let own = planners.iter().flat_map(|planner| {
        [Kind::Input, Barrier::KIND].map(|kind| Filter::reader(kind, planner.name()))
    });
    own.chain([Cancel::KIND, InputRange::KIND, Backpressure::KIND].map(Filter::all)).collect()
}

/// For a probe, gives what it found.
async fn act(
    ledger: &Ledger,
    host: &str,
    collector: &str,
    action: Action,
) -> Result<Option<Option<DoneReason>>> {
    let key = |kind, id| Key::of(kind, collector, id);
    match action {
        Action::Probe { barrier } => return ledger.tasks.done_reason(barrier).await.map(Some),
        Action::Complete { barrier } => {
            let key = key(Barrier::KIND, barrier);
            if let Some(barrier) = ledger.records.get(&key).await? {
                barrier::complete(ledger, &key, barrier, CommitAge::Unknown).await?;
            }
        }
        Action::Abandon { barrier, revision, tip } => {
            barrier::abandon(ledger, &key(Barrier::KIND, barrier), revision, tip).await?;
        }
        Action::Decide { barrier, plan } => {
            emit::decide(ledger, host, &key(Barrier::KIND, barrier), &plan).await?
        }
        Action::MarkDead { inputs, reason, forks } => {
            emit::mark_dead(ledger, collector, &forks, inputs, &reason).await?
        }
        Action::RejectLate { inputs } => {
            for id in inputs {
                let key = key(Kind::Input, id);
                let input = ledger.records.get::<Task>(&key).await?;
                let block = input.map(|input| input.record.message.lineage.blocks.first);
                if ledger.rejects.reject_late(&key).await? {
                    count_left_out(collector, LeftOut::Late);
                    tracing::warn!(block, task = %id, collector, "an input came after its group had closed, and was left out");
                }
            }
        }
        Action::Discard { input, reason } => {
            ledger.tasks.discard(&key(Kind::Input, input), reason).await?;
        }
    }
    Ok(None)
}
