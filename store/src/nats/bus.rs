//! The bus, on core NATS.

use std::time::Duration;

use async_nats::connection::State;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use proofmill_pipeline::task::Id;
use tokio::time::timeout;

use super::api::{Api, broken};
use super::denial::BUS;
use crate::{Bus, Error, Inbox, Result};

const ECHO_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct NatsBus {
    api: Api,
    prefix: String,
}

impl NatsBus {
    pub(crate) fn new(api: Api, pipeline: &str) -> Self {
        Self { api, prefix: format!("proofmill.{pipeline}.{BUS}") }
    }
}

#[async_trait]
impl Bus for NatsBus {
    async fn listen(&self, address: Id) -> Result<Inbox> {
        let denied = stream::once(self.api.denial.next_of_bus().map(Err));
        let listening = async {
            // With a wildcard, since a reader can have stored messages sent to any literal subject.
            let subject = format!("{}.{address}.*", self.prefix);
            let messages = self.api.client.subscribe(subject).await.map_err(broken)?;
            let mut inbox = stream::select(denied, messages.map(|it| Ok(it.payload))).boxed();
            // A server does not confirm a subscription, but a message to oneself does.
            self.send(address, Bytes::new())?;
            inbox.try_next().await?;
            Ok(inbox.try_filter(|message| std::future::ready(!message.is_empty())).boxed())
        };
        let silent = |_| Error::Unavailable("NATS does not deliver messages".to_owned());
        timeout(ECHO_TIMEOUT, listening).await.map_err(silent)?
    }

    fn send(&self, address: Id, message: Bytes) -> Result<()> {
        let client = &self.api.client;
        // What queued up during an outage would be out of date, and ahead of the heartbeats.
        if client.connection_state() != State::Connected {
            return Ok(());
        }
        let sending = client.publish(format!("{}.{address}.m", self.prefix), message);
        tokio::task::unconstrained(sending).now_or_never().unwrap_or(Ok(())).map_err(broken)
    }
}
