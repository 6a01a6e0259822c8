//! The collector service: it feeds the planners, and does what they say.

use std::time::Duration;

use futures_util::future::OptionFuture;
use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_ledger::fleet::{Fleet, Membership, Role};
use proofmill_ledger::store::Event;
use proofmill_ledger::{Ending, Error, Filter, Freshness, Key, Kind, Ledger, Result};
use proofmill_pipeline::task::{Id, Task};
use proofmill_telemetry::{LeftOut, Reporter, count_left_out};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::accord::Accord;
use crate::barrier::{self, IN_FLIGHT};
use crate::emit;
use crate::planner::{Action, Planner};
use crate::strategy::Strategies;

const EVENTS_AT_ONCE: usize = 1024;
/// Another collector can finish whatever this one leaves, so it does not wait long for the store.
const PARTING: Duration = Duration::from_secs(3);

/// Serves all the collectors of a pipeline, beside any number of others that do.
pub struct Service {
    ledger: Ledger,
    membership: Membership,
    fleet: Fleet,
    accord: Accord,
    /// Whether the fleet is yet to hear of new rules. That waits until all actions have ended.
    offer_is_due: bool,
    planners: Vec<Planner>,
    jobs: JoinSet<Result<Done>>,
}

struct Done {
    planner: usize,
    group: Option<Id>,
    probed: Option<Option<Ending>>,
}

impl Service {
    /// Joins the fleet under `name`.
    pub async fn join(ledger: Ledger, name: &str, strategies: &Strategies) -> Result<Self> {
        let planners = planners(&ledger, strategies)?;
        let mut accord = Accord::new(ledger.pipeline());
        accord.observe(&ledger.wiring().await?);
        let holder = ledger.incarnate(name);
        let membership = Membership::join(&ledger, Role::Collector, holder, accord.offer()).await?;
        let (fleet, offer_is_due, jobs) = Default::default();
        Ok(Self { ledger, membership, fleet, accord, offer_is_due, planners, jobs })
    }

    /// Works until `stop`, and then hands its partitions to the others.
    pub async fn run(mut self, stop: CancellationToken) -> Result<()> {
        let watched = [filters(&self.planners), vec![Filter::all(Kind::Route)]].concat();
        let mut events = self.ledger.watch(watched).ready_chunks(EVENTS_AT_ONCE);
        let mut reporter = Reporter::start(&self.ledger);
        reporter.count_tasks(true);
        loop {
            if self.offer_is_due && self.jobs.is_empty() {
                self.membership.offer(self.accord.offer());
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
                    if let Event::Put(entry) = &event && entry.key.kind == Kind::Route {
                        self.offer_is_due |= self.accord.observe(&entry.decode()?);
                        self.share();
                    }
                    self.planners.iter_mut().try_for_each(|planner| planner.observe(&event, now))?;
                },
                Some(()) = OptionFuture::from(timer.map(sleep_until)) => {}
            }
        }
        let parting = async {
            while let Some(done) = self.jobs.join_next().await {
                done.map_err(|panic| Error::Local(panic.to_string()))??;
            }
            self.membership.leave().await
        };
        timeout(PARTING, parting).await.unwrap_or_else(|_| {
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
                    Ok(Done {
                        planner: index,
                        group,
                        probed: act(&ledger, &host, &name, action).await?,
                    })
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
            planner.serve(self.accord.partitions(planner.name(), me, &self.fleet));
        }
    }
}

pub(crate) fn planners(ledger: &Ledger, strategies: &Strategies) -> Result<Vec<Planner>> {
    ledger.quarantine().expect::<barrier::Barrier>(Kind::Barrier);
    let pipeline = ledger.pipeline();
    pipeline
        .collectors
        .iter()
        .map(|collector| Planner::new(pipeline.clone(), collector.clone(), strategies.clone()))
        .collect()
}

/// One watch for all of it, so that an input is never seen before the cancel that came ahead of it.
pub(crate) fn filters(planners: &[Planner]) -> Vec<Filter> {
    let own = planners.iter().flat_map(|planner| {
        [Kind::Input, Kind::Barrier].map(|kind| Filter::reader(kind, planner.name()))
    });
    own.chain([Kind::Cancel, Kind::Extent, Kind::Pressure].map(Filter::all)).collect()
}

/// For a probe, gives what it found.
async fn act(
    ledger: &Ledger,
    host: &str,
    collector: &str,
    action: Action,
) -> Result<Option<Option<Ending>>> {
    let key = |kind, id| Key::of(kind, collector, id);
    match action {
        Action::Probe { barrier } => return ledger.ending(barrier).await.map(Some),
        Action::Complete { barrier } => {
            let key = key(Kind::Barrier, barrier);
            if let Some(barrier) = ledger.get(&key).await? {
                barrier::complete(ledger, &key, barrier, Freshness::Unknown).await?;
            }
        }
        Action::Abandon { barrier, revision, tip } => {
            barrier::abandon(ledger, &key(Kind::Barrier, barrier), revision, tip).await?;
        }
        Action::Decide { barrier, plan } => {
            emit::decide(ledger, host, &key(Kind::Barrier, barrier), &plan).await?
        }
        Action::SetAside { inputs, reason, forks } => {
            emit::set_aside(ledger, collector, &forks, inputs, &reason).await?
        }
        Action::RejectLate { inputs } => {
            for id in inputs {
                let key = key(Kind::Input, id);
                let input = ledger.get::<Task>(&key).await?;
                let block = input.map(|input| input.record.message.lineage.blocks.first);
                if ledger.reject_late(&key).await? {
                    count_left_out(collector, LeftOut::Late);
                    tracing::warn!(block, task = %id, collector, "an input came after its group had closed, and was left out");
                }
            }
        }
        Action::Discard { inputs, ending } => {
            let each = stream::iter(inputs).map(|id| async move {
                ledger.discard(&key(Kind::Input, id), ending).await.map(drop)
            });
            each.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
        }
    }
    Ok(None)
}
