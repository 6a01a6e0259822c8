//! Following a stream, through any outage.
//!
//! The client's own ordered consumer resumes after a break without saying so. A watch must know,
//! because the removals that it missed may have expired since.

use std::collections::VecDeque;
use std::time::Duration;

use async_nats::HeaderValue;
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::message::StreamMessage;
use futures_util::stream::{self, Stream, StreamExt};
use tokio::time::Instant;

use super::api::{Api, broken};
use super::consumer::{Consumer, last_sequences};
use crate::error::{Error, Result};
use crate::retry::Backoff;

/// A removal is an empty message that tells the watches. One that may have missed it, because it
/// broke off or fell this far behind, starts again from a replay.
pub(crate) const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(30);

/// A stream with no more messages than this is quick to replay in one piece.
const FEW_MESSAGES: u64 = 1000;
const LONGEST_SILENCE: Duration = Duration::from_secs(3);
/// Longer than an election, or any outage of which the heartbeat has yet to complain.
const WORTH_TELLING: Duration = Duration::from_secs(30);
const LONGEST_LAG: Duration = TOMBSTONE_LIFETIME.saturating_sub(Duration::from_secs(5));

pub(crate) enum Item {
    /// The feed begins, or begins again.
    Reset,
    Message(StreamMessage),
    /// All that was written before it began has been yielded.
    CaughtUp,
}

/// Where a feed starts, and starts again after a break.
#[derive(Clone, Copy)]
pub(crate) enum Restart {
    /// At the beginning, and it catches up each time.
    Replay,
    /// After the last message that it yielded, and it catches up once.
    Resume { after: u64 },
}

pub(crate) fn follow(
    api: Api,
    stream: String,
    subjects: Vec<String>,
    restart: Restart,
) -> impl Stream<Item = Result<Item>> + Send + 'static {
    let feed = Feed {
        api,
        stream,
        subjects,
        restart,
        legs: VecDeque::new(),
        consumer: None,
        last: None,
        caught_up: false,
        backoff: Backoff::default(),
    };
    // Boxed, as it is moved in and out for each message.
    stream::unfold(Box::new(feed), |mut feed| async move { Some((feed.next().await, feed)) })
}

struct Feed {
    api: Api,
    stream: String,
    subjects: Vec<String>,
    restart: Restart,
    /// What is left to read. The consumer is on the first, and the last has no end.
    legs: VecDeque<Leg>,
    consumer: Option<Consumer>,
    /// The sequence and the id of the message after which it would resume.
    last: Option<(u64, Option<HeaderValue>)>,
    caught_up: bool,
    backoff: Backoff,
}

/// A part of the stream that one consumer reads.
struct Leg {
    subjects: Vec<String>,
    after: u64,
    until: Option<u64>,
}

impl Feed {
    async fn next(&mut self) -> Result<Item> {
        let mut broken_since = None;
        loop {
            match self.step().await {
                Ok(Some(item)) => return Ok(item),
                Ok(None) => {}
                Err(error) if error.is_transient() => {
                    tracing::debug!("following {} again: {error}", self.stream);
                    let since = broken_since.get_or_insert_with(Instant::now);
                    if since.elapsed() > WORTH_TELLING {
                        tracing::warn!("waiting: cannot follow {}: {error}", self.stream);
                        *since = Instant::now();
                    }
                    (self.consumer, self.legs) = (None, VecDeque::new());
                    self.backoff.wait().await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn step(&mut self) -> Result<Option<Item>> {
        let Some(leg) = self.legs.front() else {
            self.api.reconnects.mark_unchanged();
            Box::pin(self.check_history()).await?;
            let legs = Box::pin(self.plan()).await?;
            self.consumer = Some(self.open(&legs[0]).await?);
            (self.legs, self.backoff) = (legs, Backoff::default());
            self.caught_up &= matches!(self.restart, Restart::Resume { .. });
            return Ok(Some(Item::Reset));
        };
        let Some(consumer) = &mut self.consumer else {
            self.consumer = Some(self.open(leg).await?);
            return Ok(None);
        };
        if consumer.drained && leg.until.is_some() {
            return Ok(self.end_leg());
        }
        if consumer.drained && !self.caught_up {
            self.caught_up = true;
            return Ok(Some(Item::CaughtUp));
        }
        let message = tokio::select! {
            biased;
            message = consumer.subscriber.next() => message.ok_or_else(|| broken("the subscription ended"))?,
            Ok(()) = self.api.reconnects.changed() => return Err(broken("the connection was made anew")),
            () = tokio::time::sleep(LONGEST_SILENCE) => return Err(broken("its heartbeats stopped")),
        };
        let lagging = self.caught_up && consumer.level_at.elapsed() > LONGEST_LAG;
        if lagging && matches!(self.restart, Restart::Replay) {
            return Err(broken("it fell so far behind that removals may have expired"));
        }
        let Some(stored) = consumer.take(&self.api, message).await? else { return Ok(None) };
        // A replica that lags starts a consumer at its own end, if that comes first.
        if stored.sequence <= leg.after {
            return Ok(None);
        }
        if leg.until.is_some_and(|until| stored.sequence > until) {
            return Ok(self.end_leg());
        }
        if let Restart::Resume { after } = &mut self.restart {
            *after = stored.sequence;
            self.last = Some((stored.sequence, stored.headers.get(NATS_MESSAGE_ID).cloned()));
        }
        Ok(Some(Item::Message(stored)))
    }

    /// On a stream that has gone back in time, to resume would skip its new messages.
    async fn check_history(&self) -> Result<()> {
        let (Some((sequence, id)), stream) = (&self.last, &self.stream) else { return Ok(()) };
        let end = self.api.end(stream).await?.ok_or_else(|| broken("the stream is gone"))?;
        let stored = self.api.message(stream, *sequence).await?;
        let differs =
            stored.is_some_and(|stored| stored.headers.get(NATS_MESSAGE_ID) != id.as_ref());
        if end < *sequence || differs {
            return Err(Error::rollback(format_args!("{stream} has lost message {sequence}")));
        }
        Ok(())
    }

    /// Far behind the end of a stream, a consumer with several filters costs the server a walk over
    /// thousands of subjects for each message, and stalls every write meanwhile. One with a single
    /// filter does not. So the past is replayed one filter at a time.
    async fn plan(&self) -> Result<VecDeque<Leg>> {
        let (mut legs, mut after) = (VecDeque::new(), 0);
        if let Restart::Resume { after: last } = self.restart {
            after = last;
        } else if self.subjects.len() > 1
            && let state = self.api.existing(&self.stream).await?.state
            && state.messages > FEW_MESSAGES
        {
            after = state.last_sequence;
            let lasts = last_sequences(&self.api, &self.stream, &self.subjects).await?;
            let in_use = self.subjects.iter().zip(lasts).filter(|(_, last)| last.is_some());
            legs.extend(in_use.map(|(subject, _)| Leg {
                subjects: vec![subject.clone()],
                after: 0,
                until: Some(after),
            }));
        }
        legs.push_back(Leg { subjects: self.subjects.clone(), after, until: None });
        Ok(legs)
    }

    async fn open(&self, leg: &Leg) -> Result<Consumer> {
        Box::pin(Consumer::open(&self.api, &self.stream, &leg.subjects, leg.after)).await
    }

    fn end_leg(&mut self) -> Option<Item> {
        self.consumer = None;
        self.legs.pop_front();
        None
    }
}
