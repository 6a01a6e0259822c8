//! The agent: it feeds the scheduler, and starts what that says.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use futures_util::{StreamExt, TryFutureExt};
use proofmill_hwprofiles::Event;
use proofmill_ledger::Ledger;
use proofmill_ledger::membership::{Fleet, Membership};
use proofmill_pipeline::file::Classes;
use proofmill_pipeline::task::{Holder, Id, Role};
use proofmill_store::{Error, Key, Result};
use proofmill_telemetry::Reporter;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::attempt::Attempt;
use crate::context::{AgentContext, JobEvent};
use crate::host_info::HostInfo;
use crate::outbox::Outbox;
use crate::recovery::recover;
use crate::runner::TaskRunner;
use crate::scheduler::{Action, Scheduler, Signal};

const EVENTS_AT_ONCE: usize = 1024;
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
    /// Whether it slows a stage in which every task fails.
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
    scheduler: Scheduler,
    reporter: Reporter,
    drain_timeout: Duration,
    drain: Drain,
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
        let scheduler =
            Scheduler::new(ledger.pipeline().clone(), classes, host, me.clone(), backs_off);
        let membership =
            Membership::join(&ledger, Role::Agent, me.clone(), scheduler.offer()).await?;
        let reporter = Reporter::start(&ledger);
        let (events, job_events) = mpsc::unbounded_channel();
        Ok(Self {
            context: Arc::new(AgentContext { ledger, me, runner, outbox, events }),
            membership,
            scheduler,
            reporter,
            drain_timeout,
            drain: Drain::No,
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
        let watch = |scheduler: &Scheduler| {
            ledger.records.watch(scheduler.filters()).ready_chunks(EVENTS_AT_ONCE)
        };
        let mut events = watch(&self.scheduler);
        let longest_grace =
            ledger.pipeline().stages.iter().map(|stage| stage.kill_grace).max().unwrap_or_default();
        loop {
            let (now, halting) = (Instant::now(), shutdown.halt.is_cancelled());
            let leaving = halting || shutdown.drain.is_cancelled();
            self.steer_drain(leaving, halting, now);
            let deadline = match self.drain {
                Drain::Until(deadline) => Some(deadline),
                Drain::HandedBack(at) if leaving => Some(at + longest_grace + SHUTDOWN_TIMEOUT),
                Drain::HandedBack(_) | Drain::No => None,
            };
            self.scheduler.actions(now).into_iter().for_each(|action| self.perform(action));
            let is_overdue = deadline.is_some_and(|deadline| deadline <= now);
            if leaving && (self.scheduler.is_idle() || is_overdue) {
                break;
            }
            let timer = self.scheduler.next_timer(now).into_iter().chain(deadline).min();
            tokio::select! {
                biased;
                () = shutdown.halt.cancelled(), if !halting => {}
                () = shutdown.drain.cancelled(), if !leaving => {}
                () = self.reporter.answer() => {}
                // Ahead of the jobs, so that the health of a GPU is known before its slot is filled again.
                Some(event) = health.recv() => {
                    log_health(&event);
                    if self.scheduler.on_health(event) {
                        events = watch(&self.scheduler);
                    }
                    self.membership.offer(self.scheduler.offer());
                }
                fleet = self.membership.changed() => self.on_fleet(fleet?),
                Some(event) = self.job_events.recv() => self.on_job_event(event),
                Some(ended) = self.jobs.join_next() => ended.map_err(|panic| Error::Local(panic.to_string()))??,
                Some(events) = events.next() => for event in events {
                    self.scheduler.observe(&event?, Instant::now())?;
                },
                Some(()) = OptionFuture::from(timer.map(sleep_until)) => {}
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
        match event {
            JobEvent::Proved(task, slot_state) => self.scheduler.on_proved(task, slot_state),
            JobEvent::Ended(report) => {
                self.attempts.remove(&report.task);
                self.scheduler.on_report(report, Instant::now());
            }
            JobEvent::Vacated(slot, slot_state) => self.scheduler.release(slot, Some(slot_state)),
        }
    }

    /// One agent counts the fleet's tasks, since a pipeline need not have a collector.
    fn on_fleet(&mut self, fleet: Fleet) {
        let agents = fleet.values().filter(|member| member.role == Role::Agent);
        let first = agents.map(|member| &member.holder.host).min();
        self.reporter.count_tasks(first == Some(&self.context.me.host));
        self.scheduler.on_fleet(fleet, Instant::now());
    }

    fn steer_drain(&mut self, leaving: bool, halting: bool, now: Instant) {
        let draining = leaving || self.scheduler.is_told_to_drain();
        if draining == matches!(self.drain, Drain::No) {
            self.drain = if draining { Drain::Until(now + self.drain_timeout) } else { Drain::No };
            self.scheduler.set_draining(draining);
            self.reporter.set_draining(draining);
            self.membership.offer(self.scheduler.offer());
            let timeout = self.drain_timeout;
            match draining {
                true => tracing::info!("draining: running proofs have {timeout:?} to finish"),
                false => tracing::info!("taking work again"),
            }
        }
        if matches!(self.drain, Drain::Until(deadline) if halting || deadline <= now) {
            self.drain = Drain::HandedBack(now);
            self.scheduler.hand_back_all();
        }
    }

    fn perform(&mut self, action: Action) {
        let context = self.context.clone();
        match action {
            Action::Attempt { key, seen, after, stage, copies, slot, gpus } => {
                let after = after.and_then(|task| Some(self.attempts.get(&task)?.1.clone()));
                let (sender, signals) = mpsc::unbounded_channel();
                self.attempts.insert(key.id, (key.clone(), sender));
                self.spawn(async move {
                    let stage = &context.ledger.pipeline().stages[stage];
                    let (context, key, gpus) = (&*context, &key, &gpus);
                    let attempt = Attempt { context, key, after, stage, copies, slot, gpus };
                    attempt.make(seen, signals).await.map(JobEvent::Ended)
                });
            }
            Action::Recover { key, recovery } => self.spawn(async move {
                let report = recover(&context, &key, recovery).await?;
                Ok(JobEvent::Ended(report))
            }),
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
