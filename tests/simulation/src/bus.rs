//! The bus. In fair weather it keeps each sender's order; in a storm it loses, delays and reorders.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use proofmill_pipeline::task::Id;
use proofmill_store::{Bus, Error, Inbox, Result};
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::time::{Instant, sleep, sleep_until};

use crate::link::Link;
use crate::sabotage::Sabotage;
use crate::world::{millis, one_in};

const A_MOMENT: Duration = Duration::from_secs(2);

/// Who listens where, and who cannot reach whom. Processes are known by the numbers of their links.
#[derive(Default)]
pub(crate) struct Routes {
    /// Each message comes with the time of its arrival.
    listeners: BTreeMap<Id, (u64, UnboundedSender<(Instant, Bytes)>)>,
    /// Until when nothing gets from one process to another.
    cuts: BTreeMap<(u64, u64), Instant>,
    /// The last process to send an assignment.
    scheduler: Option<u64>,
    /// When each process last sent one.
    assigned_at: BTreeMap<u64, Instant>,
    /// When one last did so just before and just after another.
    overlapped_at: Option<Instant>,
}

impl Routes {
    pub(crate) fn cut(&mut self, from: u64, to: u64, time: Duration) {
        self.cuts.insert((from, to), Instant::now() + time);
    }

    pub(crate) fn last_scheduler(&self) -> Option<u64> {
        self.scheduler
    }

    /// Whether two elected schedulers have just been assigning tasks by turns.
    pub(crate) fn has_two_schedulers(&self) -> bool {
        self.overlapped_at.is_some_and(|at| at.elapsed() < A_MOMENT)
    }

    fn note_assignment(&mut self, from: u64) {
        let (now, is_another) = (Instant::now(), self.scheduler.replace(from) != Some(from));
        if self.assigned_at.insert(from, now).is_some_and(|at| now - at < A_MOMENT) && is_another {
            self.overlapped_at = Some(now);
        }
    }

    fn carry(&self, from: u64, address: Id, message: Bytes) {
        let now = Instant::now();
        if let Some((to, inbox)) = self.listeners.get(&address)
            && self.cuts.get(&(from, *to)).is_none_or(|&until| until <= now)
        {
            // A process that has ended no longer listens.
            _ = inbox.send((now + millis(1..4), message));
        }
    }
}

#[async_trait]
impl Bus for Link {
    async fn listen(&self, address: Id) -> Result<Inbox> {
        sleep(millis(1..4)).await;
        self.awake().await;
        if !self.is_connected() {
            return self.time_out().await;
        }
        if self.is_denied_the_bus() {
            return Err(Error::Denied("this role may not use the bus".to_owned()));
        }
        let (sender, inbox) = mpsc::unbounded_channel();
        self.world().routes().listeners.insert(address, (self.number(), sender));
        let messages = stream::unfold((self.clone(), inbox), |(link, mut inbox)| async move {
            loop {
                let (arrival, message) = inbox.recv().await?;
                sleep_until(arrival).await;
                if link.is_connected() {
                    link.awake().await;
                    return Some((Ok(message), (link, inbox)));
                }
            }
        });
        Ok(messages.boxed())
    }

    fn send(&self, address: Id, message: Bytes) -> Result<()> {
        let mishap = self.meets_mishap();
        if !self.is_connected() || (mishap && one_in(2)) {
            return Ok(());
        }
        if message.starts_with(br#"{"orders""#) && self.is_awake() {
            let (world, text) = (self.world(), String::from_utf8_lossy(&message));
            world.note(format_args!("#{} tells {address}: {text}", self.number()));
            if world.is_sabotaged(Sabotage::LosesOrders) && one_in(4) {
                return Ok(());
            }
            if !text.contains(r#""start":[]"#) {
                world.routes().note_assignment(self.number());
            }
        }
        if self.is_awake() && !mishap {
            self.world().routes().carry(self.number(), address, message);
            return Ok(());
        }
        let link = self.clone();
        tokio::spawn(async move {
            link.awake().await;
            if mishap {
                let delay = if one_in(2) { millis(5..100) } else { millis(100..4000) };
                sleep_until(link.world().troubled_for(delay)).await;
            }
            link.world().routes().carry(link.number(), address, message);
        });
        Ok(())
    }
}
