//! A process's address on the bus, for as long as it may have one.

use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::ReadyChunks;
use futures_util::{FutureExt, StreamExt};
use proofmill_pipeline::task::Id;
use proofmill_store::{Error, Inbox, Records, Result};
use tokio::time::sleep;

use crate::message::Message;

const MESSAGES_AT_ONCE: usize = 256;
/// An operator may install new roles under running processes.
const AFTER_DENIAL: Duration = Duration::from_secs(15);

pub(crate) struct Post {
    records: Records,
    address: Id,
    link: Link,
}

enum Link {
    /// The store has no bus.
    Absent,
    Opening {
        listening: BoxFuture<'static, Result<Inbox>>,
        was_denied: bool,
    },
    Open(ReadyChunks<Inbox>),
}

impl Post {
    pub(crate) fn new(records: Records, address: Id) -> Self {
        let mut post = Self { records, address, link: Link::Absent };
        if post.records.store().bus().is_some() {
            post.open(false);
        }
        post
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.link, Link::Open(_))
    }

    /// Whether it is known that this process cannot use the bus. An outage does not close it.
    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.link, Link::Absent | Link::Opening { was_denied: true, .. })
    }

    pub(crate) fn send(&self, to: Id, message: &Message) {
        let Some(bus) = self.records.store().bus().filter(|_| self.is_open()) else { return };
        let encoded = serde_json::to_vec(message).map_err(|cause| Error::Local(cause.to_string()));
        if let Err(cause) = encoded.and_then(|bytes| bus.send(to, bytes.into())) {
            self.records
                .warn_waiting(&format_args!("a message for scheduling was not sent: {cause}"));
        }
    }

    /// Waits for messages, or for the link to open or close. Safe to cancel.
    pub(crate) async fn receive(&mut self) -> Result<Vec<Message>> {
        let (received, was_denied) = match &mut self.link {
            Link::Absent => std::future::pending().await,
            Link::Opening { listening, was_denied } => match listening.await {
                Ok(inbox) => {
                    if *was_denied {
                        tracing::info!(
                            "this process may use the bus now, and joins the fleet's scheduler"
                        );
                    }
                    self.link = Link::Open(inbox.ready_chunks(MESSAGES_AT_ONCE));
                    return Ok(Vec::new());
                }
                Err(cause) => (vec![Err(cause)], *was_denied),
            },
            Link::Open(inbox) => {
                let closed = || vec![Err(Error::Unavailable("the bus has closed".to_owned()))];
                (inbox.next().await.unwrap_or_else(closed), false)
            }
        };
        let mut messages = Vec::new();
        for bytes in received {
            match bytes.map(|bytes| serde_json::from_slice(&bytes)) {
                Ok(Ok(message)) => messages.push(message),
                Ok(Err(cause)) => {
                    self.records.warn_waiting(&Error::damaged("a message on the bus", cause))
                }
                Err(Error::Denied(cause)) => {
                    if !was_denied {
                        tracing::warn!(
                            "{cause}, so it cannot use the fleet's scheduler, and an agent schedules for \
                             itself alone: install the roles of this version's permissions.conf"
                        );
                    }
                    self.open(true);
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(messages)
    }

    fn open(&mut self, was_denied: bool) {
        let (records, address) = (self.records.clone(), self.address);
        let listening = async move {
            if was_denied {
                sleep(AFTER_DENIAL).await;
            }
            let bus =
                records.store().bus().ok_or(Error::Unusable("the store has no bus".to_owned()))?;
            records.with_retry(|| bus.listen(address)).await
        };
        self.link = Link::Opening { listening: listening.boxed(), was_denied };
    }
}
