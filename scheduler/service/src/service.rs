//! Standing for election, and carrying messages between agents and schedulers.

use std::convert::Infallible;

use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use proofmill_ledger::Ledger;
use proofmill_ledger::membership::{Candidacy, Candidate, Election, Membership};
use proofmill_pipeline::task::{Holder, Id};
use proofmill_scheduler::protocol::{Orders, Report};
use proofmill_store::{Error, Result};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::{MissedTickBehavior, interval};
use tokio_util::task::AbortOnDropHandle;

use crate::message::Message;
use crate::post::Post;
use crate::seat::{Duty, Seat};
use crate::uplink::{TICK, Uplink};

/// A member's part in scheduling. It ends when it is dropped.
pub struct SchedulerService(AbortOnDropHandle<Result<Infallible>>);

/// An agent's way to whichever scheduler it follows.
pub struct AgentPort {
    /// Takes its reports.
    pub reports: UnboundedSender<Report>,
    /// Brings what it is told.
    pub delivered: UnboundedReceiver<Delivered>,
}

/// What an agent is told.
pub enum Delivered {
    /// It follows another scheduler from now on, which knows nothing of it.
    NewScheduler,
    /// The orders of the one that it follows.
    Orders(Orders),
}

impl SchedulerService {
    /// For a member that runs no provers.
    pub fn start(ledger: &Ledger, membership: &Membership) -> Self {
        Self::spawn(ledger, membership, None)
    }

    /// For an agent. Where it cannot reach an elected scheduler, it is one for itself alone.
    pub fn start_with_agent(ledger: &Ledger, membership: &Membership) -> (Self, AgentPort) {
        let ((reports, reported), (deliver, delivered)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let uplink = Uplink::new(ledger.pipeline().delivery.lease);
        let agent = OwnAgent { deliver, uplink, follows: None };
        (Self::spawn(ledger, membership, Some((agent, reported))), AgentPort { reports, delivered })
    }

    /// Waits for the error that has ended it. Safe to cancel.
    pub async fn failed(&mut self) -> Error {
        let Err(error) =
            (&mut self.0).await.unwrap_or_else(|panic| Err(Error::Local(panic.to_string())));
        error
    }

    fn spawn(
        ledger: &Ledger,
        membership: &Membership,
        agent: Option<(OwnAgent, UnboundedReceiver<Report>)>,
    ) -> Self {
        let (me, (agent, reports)) = (membership.holder().incarnation, agent.unzip());
        let node = Node {
            ledger: ledger.clone(),
            me,
            candidate: membership.candidate(),
            election: Election::default(),
            post: Post::new(ledger.records.clone(), me),
            seat: Seat::new(ledger.clone()),
            was_elected: false,
            agent,
        };
        Self(AbortOnDropHandle::new(tokio::spawn(node.run(reports))))
    }
}

struct OwnAgent {
    deliver: UnboundedSender<Delivered>,
    uplink: Uplink,
    /// Its scheduler, and whether that is one for itself alone.
    follows: Option<(Id, bool)>,
}

struct Node {
    ledger: Ledger,
    me: Id,
    candidate: Candidate,
    election: Election,
    post: Post,
    seat: Seat,
    was_elected: bool,
    agent: Option<OwnAgent>,
}

impl Node {
    async fn run(mut self, mut reports: Option<UnboundedReceiver<Report>>) -> Result<Infallible> {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.take_up_duty();
            for (agent, orders) in self.seat.act() {
                self.send(agent, Message::Orders { from: self.me, orders });
            }
            tokio::select! {
                biased;
                (fleet, election) = self.candidate.changed() => {
                    self.seat.on_fleet(fleet);
                    self.election = election;
                }
                _ = ticks.tick() => self.on_tick(),
                next = self.seat.next() => next?,
                Some(Some(report)) = OptionFuture::from(reports.as_mut().map(|it| it.recv())) => self.on_report(report),
                messages = self.post.receive() => messages?.into_iter().for_each(|it| self.on_message(it)),
            }
            // A flood of new tasks must not keep the reports waiting.
            while let Some(report) = reports.as_mut().and_then(|it| it.try_recv().ok()) {
                self.on_report(report);
            }
            let messages = self.post.receive().now_or_never().transpose()?;
            messages.into_iter().flatten().for_each(|it| self.on_message(it));
        }
    }

    fn take_up_duty(&mut self) {
        let is_me =
            |holder: &Option<Holder>| holder.as_ref().is_some_and(|it| it.incarnation == self.me);
        let (is_elected, stands_by) = (is_me(&self.election.active), is_me(&self.election.standby));
        if std::mem::replace(&mut self.was_elected, is_elected) != is_elected {
            tracing::info!(
                "this process {} the scheduler",
                if is_elected { "is" } else { "is no longer" }
            );
        }
        let is_alone = self.choose_scheduler();
        self.seat.set_duty(match (is_elected || is_alone, stands_by) {
            (true, _) => Duty::Active,
            (false, true) => Duty::Standby,
            (false, false) => Duty::None,
        });
        self.candidate.stand(match (self.post.is_open(), self.seat.is_warm() && !is_alone) {
            (false, _) => Candidacy::None,
            (true, false) => Candidacy::Cold,
            (true, true) => Candidacy::Warm,
        });
    }

    /// Says whether this process's agent must be a scheduler for itself alone.
    fn choose_scheduler(&mut self) -> bool {
        let Some(OwnAgent { deliver, uplink, follows }) = &mut self.agent else { return false };
        let elected = self.election.active.as_ref().filter(|_| self.post.is_open());
        uplink.elect(elected.map(|it| it.incarnation).filter(|&it| it != self.me));
        let chosen = match elected {
            _ if self.post.is_closed() || uplink.is_cut_off() => Some((self.me, true)),
            elected => elected.map(|it| (it.incarnation, false)),
        };
        if std::mem::replace(follows, chosen) != chosen {
            // An agent that no longer listens is leaving.
            _ = deliver.send(Delivered::NewScheduler);
            if let Some(Holder { host, .. }) = elected.filter(|_| uplink.is_cut_off()) {
                tracing::warn!(
                    "the scheduler `{host}` is alive and does not answer, so this agent schedules for \
                     itself alone: check that every NATS role and leaf link allows proofmill.*.bus.>"
                );
            }
        }
        chosen.is_some_and(|(_, is_alone)| is_alone)
    }

    fn on_report(&mut self, report: Report) {
        if let Some((scheduler, _)) = self.agent.as_ref().and_then(|agent| agent.follows) {
            self.send(scheduler, Message::Report(Box::new(report)));
        }
    }

    fn on_tick(&mut self) {
        let interruptions = self.ledger.records.store().interruptions();
        if let Some(scheduler) = self.agent.as_mut().and_then(|it| it.uplink.tick(interruptions)) {
            self.send(scheduler, Message::Ping { from: self.me });
        }
    }

    fn send(&mut self, to: Id, message: Message) {
        if to == self.me { self.on_message(message) } else { self.post.send(to, &message) }
    }

    fn on_message(&mut self, message: Message) {
        match (message, &mut self.agent) {
            (Message::Report(report), _) => self.seat.on_report(*report),
            (Message::Ping { from }, _) => self.post.send(from, &Message::Pong { from: self.me }),
            (Message::Pong { from }, Some(agent)) => agent.uplink.heard(from),
            (Message::Orders { from, orders }, Some(agent)) => {
                agent.uplink.heard(from);
                if agent.follows.is_some_and(|(scheduler, _)| scheduler == from) {
                    _ = agent.deliver.send(Delivered::Orders(orders));
                }
            }
            (Message::Pong { .. } | Message::Orders { .. }, None) => {}
        }
    }
}
