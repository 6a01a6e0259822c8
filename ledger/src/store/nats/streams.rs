//! The four streams of a pipeline.

use std::fmt::Display;
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use proofmill_pipeline::file::Delivery;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::api::{Api, refusal};
use super::connect::NatsOptions;
use crate::backoff::Backoff;
use crate::{Error, Result};

/// Time for a cluster to elect its leaders.
const SET_UP_PATIENCE: Duration = Duration::from_secs(45);
/// Each process has about four. Unless told otherwise, NATS 2.15 stops at 1,000 for a stream.
const MOST_CONSUMERS: u32 = 100_000;
const DUPLICATE_WINDOW: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(super) struct Stream {
    pub name: String,
    prefix: String,
}

impl Stream {
    pub(super) fn subject(&self, tail: impl Display) -> String {
        format!("{}{tail}", self.prefix)
    }

    pub(super) fn tail<'a>(&self, subject: &'a str) -> Option<&'a str> {
        subject.strip_prefix(&self.prefix)
    }
}

pub(super) struct Streams {
    pub records: Stream,
    pub blobs: Stream,
    pub log: Stream,
    pub mailbox: Stream,
    root: String,
}

impl Streams {
    pub(super) fn new(pipeline: &str) -> Self {
        let [records, blobs, log, mailbox] = ["rec", "blob", "out", "in"].map(|part| Stream {
            name: format!("proofmill_{pipeline}_{part}"),
            prefix: format!("proofmill.{pipeline}.{part}."),
        });
        Self { records, blobs, log, mailbox, root: format!("proofmill.{pipeline}.") }
    }

    pub(super) fn log_subject(&self, queue: Option<&str>) -> String {
        queue.map_or_else(|| format!("{}cancelled", self.root), |queue| self.log.subject(queue))
    }

    /// Brings the streams in line with `delivery`.
    pub(super) async fn apply(&self, api: &Api, delivery: &Delivery) -> Result<()> {
        api.update(&self.log.name, |config| merge(config, &retention(delivery))).await?;
        api.update(&self.mailbox.name, |config| {
            // Lowering a stream's limit makes the server drop messages, and these have been accepted.
            let limit = &mut config["max_msgs_per_subject"];
            if limit.as_u64() < json!(delivery.max_depth).as_u64() {
                *limit = json!(delivery.max_depth);
            }
        })
        .await
    }

    /// Creates the streams that are missing, with the limits of `delivery`. The others keep theirs.
    /// Gives the position that the log has reached.
    pub(super) async fn ensure(
        &self,
        api: &Api,
        delivery: &Delivery,
        options: &NatsOptions,
    ) -> Result<u64> {
        let replicas = options.replicas.unwrap_or(if api.is_clustered() { 3 } else { 1 });
        // No consumer delivers to a subject that only a wildcard matches. Were the notices' subject
        // spelled out here, a reader could have one deliver into the log.
        let notices = format!("{}*", self.root);
        let settings = [
            // No limit of one message per subject: what a limit drops can return after a crash.
            (&self.records, json!({ "allow_rollup_hdrs": true, "allow_msg_ttl": true }), json!({})),
            (&self.blobs, json!({ "allow_direct": true }), json!({})),
            (
                &self.mailbox,
                json!({}),
                json!({ "max_msgs_per_subject": delivery.max_depth, "discard_new_per_subject": true }),
            ),
            (
                &self.log,
                json!({ "subjects": [self.log.subject(">"), notices] }),
                retention(delivery),
            ),
        ];
        let (deadline, mut backoff) = (Instant::now() + SET_UP_PATIENCE, Backoff::default());
        loop {
            let setting_up = async {
                for (stream, settings, seed) in &settings {
                    ensure(api, stream, settings, seed, replicas, options.looks).await?;
                }
                Ok(api.state(&self.log.name).await?.last_seq)
            };
            match setting_up.await {
                Err(Error::Unavailable(_)) if Instant::now() < deadline => backoff.wait().await,
                ended => return ended,
            }
        }
    }
}

pub(super) fn nanos(time: Duration) -> i64 {
    i64::try_from(time.as_nanos()).unwrap_or(i64::MAX)
}

fn retention(delivery: &Delivery) -> Value {
    let keep = delivery.keep_results;
    json!({ "max_age": nanos(keep), "duplicate_window": nanos(DUPLICATE_WINDOW.min(keep)) })
}

fn merge(config: &mut Value, settings: &Value) {
    for (key, value) in settings.as_object().into_iter().flatten() {
        config[key] = value.clone();
    }
}

async fn ensure(
    api: &Api,
    stream: &Stream,
    settings: &Value,
    seed: &Value,
    replicas: usize,
    looks: bool,
) -> Result<()> {
    #[derive(Deserialize)]
    struct Info {
        config: Map<String, Value>,
    }
    let name = &stream.name;
    let (verb, mut config) = match api
        .ask::<Info>(&format!("STREAM.INFO.{name}"), json!({}))
        .await?
    {
        Ok(_) if looks => return Ok(()),
        // Whatever else an operator has set, such as placement or a size limit, stays.
        Ok(info) => ("UPDATE", Value::Object(info.config)),
        Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
            let subjects = [stream.subject(">")];
            let config = json!({
                "name": name, "subjects": subjects, "storage": "file", "discard": "new", "num_replicas": replicas,
                "max_consumers": MOST_CONSUMERS,
            });
            ("CREATE", config)
        }
        Err(error) if error.error_code() == ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => {
            return Err(Error::Unusable(
                "this NATS account has no JetStream: enable it for the account".into(),
            ));
        }
        Err(error) => return Err(refusal(name, &error)),
    };
    let before = config.clone();
    merge(&mut config, settings);
    if verb == "CREATE" {
        merge(&mut config, seed);
    }
    if config == before {
        return Ok(());
    }
    let call = format!("STREAM.{verb}.{name}");
    let mut answer = api.ask::<IgnoredAny>(&call, config.clone()).await;
    if matches!(&answer, Ok(Err(error)) if error.error_code() == ErrorCode::MAXIMUM_CONSUMERS_LIMIT)
    {
        // The account has a lower limit of its own, which then holds.
        config["max_consumers"] = (-1).into();
        answer = api.ask(&call, config).await;
    }
    if looks && matches!(answer, Err(Error::Denied(_))) {
        return Err(Error::Denied(format!(
            "the stream {name} does not exist yet, and this NATS user may not create it: start an \
             agent or a collector first"
        )));
    }
    match answer? {
        Ok(_) => Ok(()),
        Err(error) => Err(match error.error_code() {
            ErrorCode::STREAM_NAME_EXIST => {
                Error::Unavailable(format!("another process is creating {name}"))
            }
            ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED => Error::Unusable(format!(
                "a single NATS server cannot keep {replicas} replicas: pass --replicas 1"
            )),
            ErrorCode::CLUSTER_NO_PEERS => Error::Unavailable(format!(
                "the NATS cluster has too few servers for {replicas} replicas: start more, or pass --replicas"
            )),
            _ => refusal(name, &error),
        }),
    }
}
