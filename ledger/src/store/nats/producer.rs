//! Submitting as a plain client does, for a user who may publish to the entry subjects alone.

use std::time::Duration;

use async_nats::HeaderMap;
use bytes::Bytes;
use proofmill_pipeline::file::{Pipeline, format_size};
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::Id;
use tokio::time::Instant;

use super::api::Api;
use super::connect::{NatsOptions, Patience};
use super::streams::{Stream, Streams};
use crate::backoff::{Backoff, Complaints};
use crate::submit::Pacer;
use crate::{Error, Opening, Result, Submission, letter};

/// Longer than an election. To a producer, a stream that was never made looks like an outage.
const FIRST_ANSWER: Duration = Duration::from_secs(10);
/// Ample for a letter's headers, which count towards the server's `max_payload`.
const HEADER_ROOM: usize = 1024;

/// A connection that only publishes tasks.
pub struct Producer {
    api: Api,
    mailbox: Stream,
    answered: bool,
    complaints: Complaints,
}

impl Producer {
    /// Connects, and neither creates nor reads anything.
    pub async fn connect(options: &NatsOptions, pipeline: &Pipeline) -> Result<Self> {
        Self::connect_in(options, None, pipeline).await
    }

    /// As [`Self::connect`]. With a `domain`, a stream that takes a task must be in it.
    pub async fn connect_in(
        options: &NatsOptions,
        domain: Option<&str>,
        pipeline: &Pipeline,
    ) -> Result<Self> {
        let api = options.connect(Patience::BULK, domain).await?;
        let mailbox = Streams::new(&pipeline.name).mailbox;
        Ok(Self { api, mailbox, answered: false, complaints: Complaints::default() })
    }

    /// Stores `tasks` on their entry subject, oldest block first. Waits while that is full.
    pub async fn submit(
        &mut self,
        submission: &Submission,
        mut tasks: Vec<InputTask>,
    ) -> Result<()> {
        let largest = self.api.client.server_info().max_payload - HEADER_ROOM;
        if let Some(task) = tasks.iter().find(|task| task.payload.len() > largest) {
            return Err(Error::Unusable(format!(
                "the task for block {} is larger than a producer can send, {}: raise the server's \
                 max_payload, or submit it as a worker",
                task.block,
                format_size(largest as u64)
            )));
        }
        tasks.sort_by_key(|task| task.block);
        let round = submission.again.then(|| Id::named("round").nth(Opening::default().seed));
        let mut pacer = Pacer::new(submission.pace);
        for (position, task) in (0..).zip(tasks) {
            let mut headers = HeaderMap::new();
            for (name, value) in letter::headers(submission, round.map(|round| (round, position))) {
                headers.insert(name, value);
            }
            pacer.wait().await;
            self.post(&submission.queue, headers, task.payload.into()).await?;
        }
        Ok(())
    }

    async fn post(&mut self, queue: &str, headers: HeaderMap, body: Bytes) -> Result<()> {
        let (subject, began) = (self.mailbox.subject(queue), Instant::now());
        let mut backoff = Backoff::default();
        loop {
            let posted = self.api.publish(subject.clone(), headers.clone(), body.clone()).await;
            self.answered |= matches!(posted, Ok(_) | Err(Error::Full(_)));
            match posted {
                Err(Error::Unavailable(_)) if !self.answered && began.elapsed() > FIRST_ANSWER => {
                    return Err(Error::Unavailable(format!(
                        "no stream takes {subject}: check the pipeline's name, and any leaf node's \
                         link. If the pipeline is new, start an agent or a collector first"
                    )));
                }
                Err(error) if error.is_passing() => {
                    if self.answered {
                        self.complaints.after(began, &error);
                    }
                    backoff.wait().await;
                }
                ended => return ended.map(drop),
            }
        }
    }
}
