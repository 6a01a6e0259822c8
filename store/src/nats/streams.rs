//! The four streams of a pipeline.

use std::fmt::Display;
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use futures_util::future;
use proofmill_pipeline::file::Delivery;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::api::{Answer, Api, StreamInfo, refusal};
use crate::{APPEND_MEMORY, Error, Result};

/// Each process has about five. Unless told otherwise, NATS 2.15 stops at 1,000 for a stream.
const MOST_CONSUMERS: u32 = 100_000;
const DUPLICATE_WINDOW: Duration = Duration::from_secs(600);

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Stream {
    pub name: String,
    prefix: String,
}

impl Stream {
    pub(crate) fn subject(&self, tail: impl Display) -> String {
        format!("{}{tail}", self.prefix)
    }

    pub(crate) fn tail<'a>(&self, subject: &'a str) -> Option<&'a str> {
        subject.strip_prefix(&self.prefix)
    }
}

pub(crate) struct Streams {
    pub records: Stream,
    pub blobs: Stream,
    pub log: Stream,
    pub ingress: Stream,
    root: String,
}

impl Streams {
    pub(crate) fn new(pipeline: &str) -> Self {
        let [records, blobs, log, ingress] = ["rec", "blob", "out", "in"].map(|part| Stream {
            name: format!("proofmill_{pipeline}_{part}"),
            prefix: format!("proofmill.{pipeline}.{part}."),
        });
        Self { records, blobs, log, ingress, root: format!("proofmill.{pipeline}.") }
    }

    pub(crate) fn log_subject(&self, queue: Option<&str>) -> String {
        queue.map_or_else(|| format!("{}cancelled", self.root), |queue| self.log.subject(queue))
    }

    /// In the order of their creation: first the one that a server is likeliest to refuse, and
    /// last the largest.
    pub(crate) fn all(&self) -> [&Stream; 4] {
        [&self.log, &self.ingress, &self.records, &self.blobs]
    }

    /// What the server has of [`Self::all`].
    pub(crate) async fn find(&self, api: &Api) -> Result<Vec<Option<StreamInfo>>> {
        future::try_join_all(self.all().map(|stream| api.info(&stream.name))).await
    }

    /// How [`Self::all`] are created, but for their replicas and sizes.
    pub(crate) fn configs(&self, delivery: &Delivery) -> [Value; 4] {
        self.all().map(|stream| {
            let mut config = json!({
                "name": stream.name, "subjects": [stream.subject(">")], "storage": "file",
                "discard": "new", "max_consumers": MOST_CONSUMERS,
            });
            merge(&mut config, &self.essentials(stream));
            if *stream == self.log {
                merge(&mut config, &retention(delivery));
            } else if *stream == self.ingress {
                config["max_msgs_per_subject"] = delivery.max_depth.into();
                config["discard_new_per_subject"] = true.into();
            }
            config
        })
    }

    /// The settings that a stream cannot do without.
    fn essentials(&self, stream: &Stream) -> Value {
        if *stream == self.records {
            // No limit of one message per subject: what a limit drops can return after a crash.
            json!({ "allow_rollup_hdrs": true, "allow_msg_ttl": true })
        } else if *stream == self.blobs {
            json!({ "allow_direct": true })
        } else if *stream == self.log {
            // No consumer delivers to a subject that only a wildcard matches. Were the notices'
            // subject spelled out here, a reader could have one deliver into the log.
            json!({ "subjects": [self.log.subject(">"), format!("{}*", self.root)] })
        } else {
            json!({})
        }
    }

    /// Makes a stream that exists fit for writing. What it keeps, and for how long, stays.
    pub(crate) async fn repair(&self, api: &Api, stream: &Stream, info: &StreamInfo) -> Result<()> {
        let (name, mut config) = (&stream.name, info.config.clone());
        let least = info.limit("max_age").unwrap_or(u64::MAX).min(nanos(APPEND_MEMORY) as u64);
        if *stream == self.log && info.limit("duplicate_window") < Some(least) {
            return Err(Error::Unusable(format!(
                "NATS could store a result twice: raise the duplicate_window of the stream {name} \
                 to {} seconds or more",
                APPEND_MEMORY.as_secs()
            )));
        }
        merge(&mut config, &self.essentials(stream));
        if config != info.config {
            let updated = configure(api, "UPDATE", config.clone()).await?;
            updated.map_err(|error| refusal(name, &error))?;
        }
        // Before 2.15, a stream that names no limit on consumers has none.
        if info.limit("max_consumers").is_none() && info.server_level() >= 5 {
            config["max_consumers"] = MOST_CONSUMERS.into();
            match api.ask::<Value>(&format!("STREAM.UPDATE.{name}"), config).await? {
                Err(error) if error.error_code() != ErrorCode::MAXIMUM_CONSUMERS_LIMIT => {
                    tracing::warn!("{name} keeps the server's usual limit on consumers: {error}");
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Brings the streams in line with `delivery`.
    pub(crate) async fn apply(&self, api: &Api, delivery: &Delivery) -> Result<()> {
        let mut log = api.existing(&self.log.name).await?.config;
        if log["max_age"] != nanos(delivery.keep_results) {
            merge(&mut log, &retention(delivery));
            let updated = configure(api, "UPDATE", log).await?;
            updated.map_err(|error| refusal(&self.log.name, &error))?;
        }
        api.update(&self.ingress.name, |config| {
            // Lowering a stream's limit makes the server drop messages, and these have been accepted.
            let limit = &mut config["max_msgs_per_subject"];
            if limit.as_u64() < Some(delivery.max_depth) {
                *limit = delivery.max_depth.into();
            }
        })
        .await
    }
}

pub(crate) fn nanos(time: Duration) -> i64 {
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

/// Creates or updates a stream, and gives way on each limit that only a refusal makes known.
pub(crate) async fn configure(api: &Api, verb: &str, mut config: Value) -> Result<Answer<()>> {
    let call = format!("STREAM.{verb}.{}", config["name"].as_str().unwrap_or_default());
    loop {
        let Err(error) = api.ask::<IgnoredAny>(&call, config.clone()).await? else {
            return Ok(Ok(()));
        };
        if error.error_code() == ErrorCode::MAXIMUM_CONSUMERS_LIMIT
            && config["max_consumers"] == MOST_CONSUMERS
        {
            // The account has a lower limit of its own, which then holds.
            config["max_consumers"] = (-1).into();
        } else if error.to_string().contains("duplicates window can not be larger then server") {
            let (window, least) = (config["duplicate_window"].as_i64(), nanos(APPEND_MEMORY));
            let Some(window) = window.filter(|&window| window > least) else {
                return Err(Error::Unusable(format!(
                    "NATS could store a result twice, as it knows a repeat for less than {} \
                     seconds: raise the servers' max_duplicate_window",
                    APPEND_MEMORY.as_secs()
                )));
            };
            config["duplicate_window"] = (window / 2).max(least).into();
        } else {
            return Ok(Err(error));
        }
    }
}
