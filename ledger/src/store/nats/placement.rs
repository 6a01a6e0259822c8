//! Getting a consumer onto a server that is alive and has room for it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::Subscriber;
use async_nats::jetstream::ErrorCode;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use super::api::{Answer, Api, refusal};
use super::consumer::{INACTIVE_THRESHOLD, broken};
use crate::backoff::Backoff;
use crate::{Error, Result};

const SHORTEST_HEDGE: Duration = Duration::from_millis(250);
/// With one server of three dead, all of these go to it once in half a million times.
const MOST_REQUESTS: u32 = 12;
/// By then the consumers that nobody reads have gone, and the limit is really too low.
const ROOM_PATIENCE: Duration = INACTIVE_THRESHOLD.saturating_mul(2);
/// A process that has run for longer may have proofs under way, so it waits for room for ever.
const START_UP: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
pub(super) struct Created {
    num_pending: u64,
    delivered: Delivered,
}

#[derive(Deserialize)]
struct Delivered {
    consumer_seq: u64,
}

impl Created {
    pub(super) fn is_empty(&self) -> bool {
        self.num_pending + self.delivered.consumer_seq == 0
    }
}

pub(super) async fn create(
    api: &Api,
    stream: &str,
    config: &Value,
) -> Result<(Subscriber, Created)> {
    let (began, mut backoff) = (Instant::now(), Backoff::default());
    loop {
        let error = match hedged(api, stream, config).await? {
            Ok(placed) => return Ok(placed),
            Err(error) => error,
        };
        if error.error_code() != ErrorCode::MAXIMUM_CONSUMERS_LIMIT
            || began > api.connected_at + START_UP
        {
            return Err(refusal(&format!("a consumer on {stream}"), &error));
        }
        if began.elapsed() > ROOM_PATIENCE {
            return Err(Error::Unusable(format!(
                "NATS allows no more consumers on {stream}: raise max_consumers for the account or \
                 the stream. `proofmill doctor` says how many are needed"
            )));
        }
        backoff.wait().await;
    }
}

/// Before 2.15 a cluster gives consumers to a killed server for minutes, and nobody answers for
/// them. So a request that is late is joined by another, and the first to succeed is taken.
async fn hedged(api: &Api, stream: &str, config: &Value) -> Result<Answer<(Subscriber, Created)>> {
    // What counts as late follows the cluster's speed, so as not to add to the load of a slow one.
    let usual = Duration::from_millis(api.consumer_latency.load(Ordering::Relaxed));
    let (began, hedge) = (Instant::now(), SHORTEST_HEDGE.max(3 * usual));
    let (mut requests, mut sent) = (FuturesUnordered::new(), 1);
    requests.push(request(api, stream, config));
    loop {
        tokio::select! {
            biased;
            Some(answer) = requests.next() => match answer {
                Ok(Err(_)) | Err(Error::Unavailable(_)) if !requests.is_empty() => {}
                ended => return ended,
            },
            () = sleep_until(began + hedge * sent), if api.replicated && sent < MOST_REQUESTS => {
                requests.push(request(api, stream, config));
                sent += 1;
            }
        }
    }
}

async fn request(api: &Api, stream: &str, config: &Value) -> Result<Answer<(Subscriber, Created)>> {
    let (began, inbox) = (Instant::now(), api.client.new_inbox());
    let subscriber = api.client.subscribe(inbox.clone()).await.map_err(broken)?;
    let mut request = json!({ "stream_name": stream, "config": config });
    request["config"]["deliver_subject"] = inbox.into();
    let answer = api.ask(&format!("CONSUMER.CREATE.{stream}"), request).await?;
    Ok(answer.map(|created| {
        api.consumer_latency.store(began.elapsed().as_millis() as u64, Ordering::Relaxed);
        (subscriber, created)
    }))
}
