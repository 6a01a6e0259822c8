//! Publishing as a plain client does, for a user who may use the entry subjects alone.

use std::time::Duration;

use async_nats::HeaderMap;
use bytes::Bytes;

use super::api::Api;
use super::connect::{NatsOptions, Timeouts};
use super::streams::{Stream, Streams};
use crate::error::{Error, Result};
use crate::retry::{RateLimitedWarning, retry_while};

/// Longer than an election. To a publisher, a stream that was never made looks like an outage.
const FIRST_ANSWER: Duration = Duration::from_secs(10);
/// Ample for a message's headers, which count towards the server's `max_payload`.
const HEADER_ROOM: usize = 1024;

/// A connection that only publishes to a pipeline's entry subjects.
pub struct Publisher {
    api: Api,
    ingress: Stream,
    answered: bool,
    warning: RateLimitedWarning,
}

impl Publisher {
    /// Neither creates nor reads anything. With a `domain`, a stream that takes a message must be in it.
    pub async fn connect(
        options: &NatsOptions,
        domain: Option<&str>,
        pipeline: &str,
    ) -> Result<Self> {
        let api = options.connect(Timeouts::BULK, domain).await?;
        let ingress = Streams::new(pipeline).ingress;
        Ok(Self { api, ingress, answered: false, warning: RateLimitedWarning::default() })
    }

    /// The most bytes that a message may have.
    pub fn max_size(&self) -> usize {
        self.api.client.server_info().max_payload - HEADER_ROOM
    }

    /// Stores a message for `queue`. Waits while its subject is full.
    pub async fn publish(
        &mut self,
        queue: &str,
        headers: Vec<(&'static str, String)>,
        body: Bytes,
    ) -> Result<()> {
        let (subject, mut map) = (self.ingress.subject(queue), HeaderMap::new());
        headers.into_iter().for_each(|(name, value)| map.insert(name, value));
        let publish = || self.api.publish(subject.clone(), map.clone(), body.clone());
        let published = retry_while(publish, |error, waited| {
            self.answered |= matches!(error, Error::Full(_));
            match self.answered {
                true => self.warning.waits_out(error, waited),
                false => error.is_transient() && waited <= FIRST_ANSWER,
            }
        });
        match published.await {
            Err(Error::Unavailable(_)) => Err(Error::Unavailable(format!(
                "no stream takes {subject}: check the pipeline's name, and any leaf node's \
                 link. If the pipeline is new, start an agent or a collector first"
            ))),
            published => published.map(|_| self.answered = true),
        }
    }
}
