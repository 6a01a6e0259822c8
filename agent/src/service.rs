//! The agent: it feeds the allocator, and starts what that says.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryFutureExt};
use proofmill_hwprofiles::Event;
use proofmill_ledger::Ledger;
use proofmill_ledger::membership::{Fleet, Membership};
use proofmill_pipeline::file::{Classes, Stage};
use proofmill_pipeline::task::{Holder, Id, Role};
use proofmill_scheduler::{HostInfo, protocol};
use proofmill_scheduler_service::{AgentPort, Delivered, SchedulerService};
use proofmill_store::{Error, Filter, Key, Record, Result, WatchCache};
use proofmill_telemetry::Reporter;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::allocator::{Action, Allocator, Signal};
use crate::attempt::{self, Attempt};
use crate::context::{AgentContext, JobEvent};
use crate::drain::DrainOrder;
use crate::outbox::Outbox;
use crate::prefetch::Prefetches;
use crate::runner::TaskRunner;

/// How long an agent that is leaving waits for the store. Its lease covers whatever it could not say.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// What an agent is, besides its runner.
pub struct Config {
    /// Its name in the fleet.
    pub name: String,
    /// Its hardware and settings.
    pub host: HostInfo,
    /// The classes that it knows: the pipeline's, and its own.
    pub classes: Classes,
    /// How long running proofs may go on once it drains.
    pub drain_timeout: Duration,
    /// Where finished proofs wait while the ledger is away.
    pub outbox: Option<PathBuf>,
    /// Whether it slows a worker on which every task fails.
    pub backs_off: bool,
}

/// The two ways to end an agent.
#[derive(Clone, Default)]
pub struct Shutdown {
    /// Claim no more, and let running proofs finish within the drain timeout.
    pub drain: CancellationToken,
    /// Hand running proofs back now.
    pub halt: CancellationToken,
}

/// A member of the fleet that runs provers.
pub struct Agent {
    context: Arc<AgentContext>,
    membership: Membership,
    allocator: Allocator,
    reporter: Reporter,
    drain_timeout: Duration,
    drain: Drain,
    /// Stops the `setup`s that are under way.
    stop_preparing: CancellationToken,
    prefetches: Prefetches,
    jobs: JoinSet<Result<()>>,
    job_events: UnboundedReceiver<JobEvent>,
    attempts: BTreeMap<Id, (Key, UnboundedSender<Signal>)>,
}

#[derive(Clone, Copy)]
enum Drain {
    No,
    /// Proofs may run until then.
    Until(Instant),
    /// They were told to stop then.
    HandedBack(Instant),
}

impl Agent {
    /// Stores the proofs that an earlier run left, and joins the fleet, which frees that run's tasks.
    pub async fn start(
        ledger: Ledger,
        config: Config,
        runner: Arc<dyn TaskRunner>,
    ) -> Result<Self> {
        let Config { name, host, classes, drain_timeout, outbox, backs_off } = config;
        let outbox = outbox.map(Outbox::open).transpose()?;
        if let Some(outbox) = &outbox {
            outbox.resend(&ledger).await?;
        }
        let me = Holder { host: name, incarnation: ledger.records.new_id() };
        let (file, asked) = ((ledger.pipeline().clone(), classes), runner.clone());
        let needs_setup = Box::new(move |stage: &Stage| asked.needs_setup(stage));
        let mut allocator =
            Allocator::new(file, (me.clone(), host), needs_setup, backs_off, Instant::now());
        let offer = allocator.take_offer().unwrap_or_default();
        let membership = Membership::join(&ledger, Role::Agent, me.clone(), offer).await?;
        let reporter = Reporter::start(&ledger);
        let (events, job_events) = mpsc::unbounded_channel();
        Ok(Self {
            context: Arc::new(AgentContext { ledger, me, runner, outbox, events }),
            membership,
            allocator,
            reporter,
            drain_timeout,
            drain: Drain::No,
            stop_preparing: CancellationToken::new(),
            prefetches: Prefetches::default(),
            jobs: JoinSet::new(),
            job_events,
            attempts: BTreeMap::new(),
        })
    }

    /// Works until it is shut down. `health` brings each change in the health of its GPUs.
    pub async fn run(
        mut self,
        mut health: UnboundedReceiver<Event>,
        shutdown: Shutdown,
    ) -> Result<()> {
        let ledger = self.context.ledger.clone();
        let (mut scheduling, AgentPort { reports, mut delivered }) =
            SchedulerService::start_with_agent(&ledger, &self.membership);
        let drain_order = Filter::key(DrainOrder::named(&self.context.me.host));
        let (mut events, mut drain_order) =
            (ledger.records.watch(vec![drain_order]), WatchCache::default());
        // A host that is under an order to drain must not take a task before it has read that.
        let mut knows_orders = false;
        let longest_grace =
            ledger.pipeline().stages.iter().map(|stage| stage.kill_grace).max().unwrap_or_default();
        loop {
            let (now, halting) = (Instant::now(), shutdown.halt.is_cancelled());
            let leaving = halting || shutdown.drain.is_cancelled();
            self.steer_drain(leaving || !drain_order.items().is_empty(), halting, now);
            let deadline = match self.drain {
                Drain::Until(deadline) => Some(deadline),
                Drain::HandedBack(at) if leaving => Some(at + longest_grace + SHUTDOWN_TIMEOUT),
                Drain::HandedBack(_) | Drain::No => None,
            };
            self.allocator.actions(now).into_iter().for_each(|action| self.perform(action));
            self.prefetches.keep_to(self.allocator.next(), &self.context);
            if let Some(offer) = self.allocator.take_offer() {
                self.membership.offer(offer);
            }
            if let Some(report) = self.allocator.report(now).filter(|_| knows_orders) {
                // If the service has ended, its error comes next.
                _ = reports.send(report);
            }
            let is_overdue = deadline.is_some_and(|deadline| deadline <= now);
            if leaving && (self.allocator.is_idle() || is_overdue) {
                break;
            }
            let timer = deadline.into_iter().fold(self.allocator.next_timer(now), Instant::min);
            tokio::select! {
                biased;
                () = shutdown.halt.cancelled(), if !halting => {}
                () = shutdown.drain.cancelled(), if !leaving => {}
                () = self.reporter.answer() => {}
                // Ahead of the jobs, so that the health of a GPU is known before its slot is filled again.
                Some(event) = health.recv() => {
                    log_health(&event);
                    self.allocator.on_health(event, Instant::now());
                }
                fleet = self.membership.changed() => self.on_fleet(fleet?),
                error = scheduling.failed() => return Err(error),
                Some(event) = events.next() => {
                    drain_order.apply(&event?, |_| Ok(Some(())))?;
                    knows_orders |= drain_order.is_caught_up();
                }
                // Ahead of the jobs too, so that an older block takes the place of a next task in time.
                Some(delivery) = delivered.recv(), if knows_orders => match delivery {
                    Delivered::NewScheduler => self.allocator.on_new_scheduler(Instant::now()),
                    Delivered::Orders(orders) => self.allocator.on_orders(orders, Instant::now()),
                },
                Some(event) = self.job_events.recv() => {
                    self.on_job_event(event);
                    while let Ok(event) = self.job_events.try_recv() {
                        self.on_job_event(event);
                    }
                }
                Some(ended) = self.jobs.join_next() => ended.map_err(|panic| Error::Local(panic.to_string()))??,
                () = sleep_until(timer) => {}
            }
        }
        self.jobs.shutdown().await;
        timeout(SHUTDOWN_TIMEOUT, self.leave()).await.unwrap_or_else(|_| {
            tracing::warn!(
                "the store did not answer; this agent's tasks go to others when its lease lapses"
            );
            Ok(())
        })
    }

    /// A task that still named this agent, such as one cut off in its upload, would lose an attempt.
    async fn leave(self) -> Result<()> {
        let AgentContext { ledger, me, .. } = &*self.context;
        for (key, _) in self.attempts.values() {
            ledger.tasks.change(key, |task| task.hand_back(me)).await?;
        }
        self.membership.leave().await
    }

    fn on_job_event(&mut self, event: JobEvent) {
        let now = Instant::now();
        match event {
            JobEvent::Proved(task, slot_state) => self.allocator.on_proved(task, slot_state, now),
            JobEvent::Ended(end) => {
                self.attempts.remove(&end.task);
                self.allocator.on_ended(end, now);
            }
            JobEvent::Prepared(stage, slot, ended) => {
                self.allocator.on_prepared(stage, slot, ended, now)
            }
            JobEvent::Vacated(slot, slot_state) => self.allocator.on_vacated(slot, slot_state, now),
        }
    }

    /// One agent counts the fleet's tasks, since a pipeline need not have a collector.
    fn on_fleet(&mut self, fleet: Fleet) {
        let agents = fleet.values().filter(|member| member.role == Role::Agent);
        let first = agents.map(|member| &member.holder.host).min();
        self.reporter.count_tasks(first == Some(&self.context.me.host));
    }

    fn steer_drain(&mut self, draining: bool, halting: bool, now: Instant) {
        if draining == matches!(self.drain, Drain::No) {
            self.drain = if draining { Drain::Until(now + self.drain_timeout) } else { Drain::No };
            self.allocator.set_draining(draining, now);
            self.reporter.set_draining(draining);
            std::mem::take(&mut self.stop_preparing).cancel();
            let timeout = self.drain_timeout;
            match draining {
                true => tracing::info!("draining: running proofs have {timeout:?} to finish"),
                false => tracing::info!("taking work again"),
            }
        }
        if matches!(self.drain, Drain::Until(deadline) if halting || deadline <= now) {
            self.drain = Drain::HandedBack(now);
            self.allocator.hand_back_all();
        }
    }

    fn perform(&mut self, action: Action) {
        let context = self.context.clone();
        match action {
            Action::Attempt { assignment, after, stage, slot, gpus } => {
                let after = after.and_then(|task| Some(self.attempts.get(&task)?.1.clone()));
                let (sender, signals) = mpsc::unbounded_channel();
                self.attempts.insert(assignment.key.id, (assignment.key.clone(), sender));
                let prefetch = self.prefetches.take(assignment.key.id);
                self.spawn(async move {
                    let protocol::Assignment { ref key, revision, copies, trial, .. } = assignment;
                    let fetched =
                        || prefetch.as_ref()?.record().filter(|it| it.revision == revision);
                    let (seen, stage) = (
                        assignment.entry().or_else(fetched),
                        &context.ledger.pipeline().stages[stage],
                    );
                    let (context, gpus) = (&*context, &gpus);
                    let attempt =
                        Attempt { context, key, revision, after, stage, copies, trial, slot, gpus };
                    attempt.make(seen, signals).await.map(JobEvent::Ended)
                });
            }
            Action::Prepare { stage, slot, gpus } => {
                let stop = self.stop_preparing.clone();
                self.spawn(async move {
                    let prepared = &context.ledger.pipeline().stages[stage];
                    Ok(JobEvent::Prepared(
                        stage,
                        slot,
                        context.runner.prepare(prepared, slot, &gpus, stop).await,
                    ))
                });
            }
            Action::Release(key) => self
                .spawn(async move { attempt::release(&context, &key).await.map(JobEvent::Ended) }),
            Action::Vacate(slot) => self.spawn(async move {
                let slot_state = context.runner.vacate(slot).await;
                Ok(JobEvent::Vacated(slot, slot_state))
            }),
            // An attempt that has just ended needs no signal.
            Action::Signal { task, signal } => {
                drop(self.attempts.get(&task).map(|(_, sender)| sender.send(signal)))
            }
        }
    }

    /// A job's end goes the way of its other events, and so cannot overtake them.
    fn spawn(&mut self, job: impl Future<Output = Result<JobEvent>> + Send + 'static) {
        let context = self.context.clone();
        self.jobs.spawn(job.map_ok(move |event| context.tell(event)));
    }
}

fn log_health(event: &Event) {
    match event {
        Event::SetAside { uuid, reason } => {
            tracing::error!(gpu = uuid, "a GPU is quarantined: {reason}")
        }
        Event::Paused { uuid, reason } => {
            tracing::warn!(gpu = uuid, "a GPU takes no new task for now: {reason}")
        }
        Event::ApplicationXid { uuid, xid } => {
            tracing::warn!(gpu = uuid, "a program caused GPU error Xid {xid}")
        }
        Event::Recovered { uuid } => tracing::info!(gpu = uuid, "a GPU is healthy again"),
        Event::Found { gpu } => tracing::info!(gpu = gpu.uuid, "another GPU has become usable"),
    }
}
