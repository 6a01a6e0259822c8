//! Getting a consumer onto a server that is alive and has room for it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::Subscriber;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::{AckPolicy, Config, Info};
use async_nats::jetstream::stream::ConsumerErrorKind;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

use super::api::{Answer, Api, broken, refusal, refused};
use crate::{Backoff, Error, Result};

/// After this long without its subscriber, the server drops a consumer.
pub(crate) const INACTIVE_THRESHOLD: Duration = Duration::from_secs(5);
const SHORTEST_HEDGE: Duration = Duration::from_millis(250);
/// With one server of three dead, all of these go to it once in half a million times.
const MOST_REQUESTS: u32 = 12;
/// By then the consumers that nobody reads have gone, and the limit is really too low.
const ROOM_TIMEOUT: Duration = INACTIVE_THRESHOLD.saturating_mul(2);
/// A consumer that is placed on a dead server never answers.
const COUNT_TIMEOUT: Duration = Duration::from_secs(1);
const COUNTER_LIFETIME: Duration = Duration::from_millis(250);
/// A process that has run for longer may have proofs under way, so it waits for room for ever.
const START_UP: Duration = Duration::from_secs(60);

pub(crate) async fn create(api: &Api, stream: &str, config: &Config) -> Result<(Subscriber, Info)> {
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
        if began.elapsed() > ROOM_TIMEOUT {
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
async fn hedged(api: &Api, stream: &str, config: &Config) -> Result<Answer<(Subscriber, Info)>> {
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

async fn request(api: &Api, stream: &str, config: &Config) -> Result<Answer<(Subscriber, Info)>> {
    let (began, inbox) = (Instant::now(), api.client.new_inbox());
    let subscriber = api.client.subscribe(inbox.clone()).await.map_err(broken)?;
    let config = Config { deliver_subject: Some(inbox), ..config.clone() };
    Ok(create_once(api, stream, config).await?.map(|created| {
        api.consumer_latency.store(began.elapsed().as_millis() as u64, Ordering::Relaxed);
        (subscriber, created)
    }))
}

/// A consumer of `subjects` that keeps nothing on disk, and wants no acknowledgement.
pub(crate) fn ephemeral(subjects: Vec<String>, inactive_threshold: Duration) -> Config {
    Config {
        filter_subjects: subjects,
        inactive_threshold,
        ack_policy: AckPolicy::None,
        memory_storage: true,
        num_replicas: 1,
        ..Config::default()
    }
}

/// Asks a new consumer, from which nobody pulls, how many messages it has. `None` if it cannot say now.
pub(crate) async fn count(api: &Api, stream: &str, subjects: Vec<String>) -> Result<Option<u64>> {
    let creating = create_once(api, stream, ephemeral(subjects, COUNTER_LIFETIME));
    let Ok(answer) = timeout(COUNT_TIMEOUT, creating).await else { return Ok(None) };
    match answer.and_then(|answer| answer.map_err(|error| refusal(stream, &error))) {
        Err(error) if !error.is_transient() => Err(error),
        created => Ok(created.ok().map(|info| info.num_pending)),
    }
}

async fn create_once(api: &Api, stream: &str, config: Config) -> Result<Answer<Info>> {
    let creating = api.jetstream.create_consumer_on_stream(config, stream);
    let created = api.send(creating, refused!(ConsumerErrorKind)).await?;
    Ok(created.map(|consumer| consumer.cached_info().clone()))
}
