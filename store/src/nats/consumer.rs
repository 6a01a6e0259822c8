//! One ephemeral push consumer, from its creation to its first gap.
//!
//! async-nats's ordered consumer would resume after a gap. A watch must replay instead, as it may have
//! missed a removal that has since expired.

use std::time::{Duration, SystemTime};

use async_nats::header::{NATS_LAST_CONSUMER, NATS_LAST_STREAM};
use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::message::StreamMessage;
use async_nats::{Message, StatusCode, Subscriber};
use bytes::Bytes;
use futures_util::future;
use tokio::time::Instant;

use super::api::{Api, broken};
use super::placement::{self, INACTIVE_THRESHOLD};
use crate::error::Result;

const IDLE_HEARTBEAT: Duration = Duration::from_secs(1);

pub(crate) struct Consumer {
    pub subscriber: Subscriber,
    delivered: u64,
    /// The last message that the stream's leader had for it. Its own server may be a replica that lags.
    goal: u64,
    /// Whether it has yielded all that was there when it was opened.
    pub drained: bool,
    /// When it last had nothing more to read.
    pub level_at: Instant,
}

/// For each subject, the last message that the stream's leader has.
pub(crate) async fn last_sequences(
    api: &Api,
    stream: &str,
    subjects: &[String],
) -> Result<Vec<Option<u64>>> {
    let lasts =
        future::try_join_all(subjects.iter().map(|subject| api.last(stream, subject))).await?;
    Ok(lasts.into_iter().map(|last| last.map(|last| last.sequence)).collect())
}

impl Consumer {
    /// Starts after the message with the sequence `after`.
    pub(crate) async fn open(
        api: &Api,
        stream: &str,
        subjects: &[String],
        after: u64,
    ) -> Result<Self> {
        let lasts =
            if api.replicated { last_sequences(api, stream, subjects).await? } else { Vec::new() };
        let goal = lasts.into_iter().flatten().filter(|&last| last > after).max().unwrap_or(0);
        let mut config = placement::ephemeral(subjects.to_vec(), INACTIVE_THRESHOLD);
        (config.flow_control, config.idle_heartbeat) = (true, IDLE_HEARTBEAT);
        if after > 0 {
            config.deliver_policy = DeliverPolicy::ByStartSequence { start_sequence: after + 1 };
        }
        let (subscriber, created) = placement::create(api, stream, &config).await?;
        Ok(Self {
            subscriber,
            delivered: 0,
            goal,
            drained: goal == 0 && created.num_pending + created.delivered.consumer_sequence == 0,
            level_at: Instant::now(),
        })
    }

    /// Answers the server's own messages, and checks that none of the stream's is missing.
    pub(crate) async fn take(
        &mut self,
        api: &Api,
        message: Message,
    ) -> Result<Option<StreamMessage>> {
        let headers = message.headers.unwrap_or_default();
        match message.status {
            None => {}
            Some(StatusCode::IDLE_HEARTBEAT) => {
                let stalled =
                    headers.get("Nats-Consumer-Stalled").map(|reply| reply.as_str().into());
                let number = |name| headers.get(name)?.as_str().parse::<u64>().ok();
                if let Some(flow_control) = message.reply.or(stalled) {
                    api.client.publish(flow_control, Bytes::new()).await.map_err(broken)?;
                } else if number(NATS_LAST_CONSUMER) != Some(self.delivered) {
                    return Err(broken("a message went missing"));
                } else if !self.drained && number(NATS_LAST_STREAM) < Some(self.goal) {
                    return Err(broken("its replica lags"));
                } else {
                    // The last pending message may have expired before it was sent.
                    (self.drained, self.level_at) = (true, Instant::now());
                }
                return Ok(None);
            }
            Some(status) => return Err(broken(format!("the server sent status {status}"))),
        }
        let reply = message.reply.as_deref().unwrap_or_default();
        let [sequence, delivery, pending] =
            positions(reply).ok_or_else(|| broken("a message has no position"))?;
        self.delivered += 1;
        if delivery != self.delivered {
            return Err(broken("a message went missing"));
        }
        if pending == 0 && sequence >= self.goal {
            (self.drained, self.level_at) = (true, Instant::now());
        }
        // Nothing reads the time.
        let (subject, payload, time) =
            (message.subject, message.payload, SystemTime::UNIX_EPOCH.into());
        Ok(Some(StreamMessage { subject, sequence, headers, payload, time }))
    }
}

/// The stream sequence, the consumer sequence and the number still pending, from a reply subject:
/// `$JS.ACK.[domain.account.]stream.consumer.deliveries.sequence.delivery.time.pending[.more]`.
fn positions(reply: &str) -> Option<[u64; 3]> {
    let tokens: Vec<_> = reply.split('.').collect();
    let start = if tokens.len() == 9 { 5 } else { 7 };
    let number = |offset: usize| tokens.get(start + offset)?.parse().ok();
    Some([number(0)?, number(1)?, number(3)?])
}
