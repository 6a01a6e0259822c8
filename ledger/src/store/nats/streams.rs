//! The four streams of a pipeline.

use std::fmt::Display;
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use futures_util::future;
use proofmill_pipeline::file::Delivery;
use serde_json::{Value, json};

use super::api::{Api, StreamInfo, refusal};
use super::create::configure;
use crate::store::APPEND_MEMORY;
use crate::{Error, Result};

/// Each process has about five. Unless told otherwise, NATS 2.15 stops at 1,000 for a stream.
pub(super) const MOST_CONSUMERS: u32 = 100_000;
const DUPLICATE_WINDOW: Duration = Duration::from_secs(600);

#[derive(Clone, PartialEq, Eq)]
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

    /// In the order of their creation: first the one that a server is likeliest to refuse, and
    /// last the largest.
    pub(super) fn all(&self) -> [&Stream; 4] {
        [&self.log, &self.mailbox, &self.records, &self.blobs]
    }

    /// What the server has of [`Self::all`].
    pub(super) async fn find(&self, api: &Api) -> Result<Vec<Option<StreamInfo>>> {
        future::try_join_all(self.all().map(|stream| api.info(&stream.name))).await
    }

    /// How [`Self::all`] are created, but for their replicas and sizes.
    pub(super) fn configs(&self, delivery: &Delivery) -> [Value; 4] {
        self.all().map(|stream| {
            let mut config = json!({
                "name": stream.name, "subjects": [stream.subject(">")], "storage": "file",
                "discard": "new", "max_consumers": MOST_CONSUMERS,
            });
            merge(&mut config, &self.essentials(stream));
            if *stream == self.log {
                merge(&mut config, &retention(delivery));
            } else if *stream == self.mailbox {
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
    pub(super) async fn repair(&self, api: &Api, stream: &Stream, info: &StreamInfo) -> Result<()> {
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
    pub(super) async fn apply(&self, api: &Api, delivery: &Delivery) -> Result<()> {
        let mut log = api.config(&self.log.name).await?;
        if log["max_age"] != nanos(delivery.keep_results) {
            merge(&mut log, &retention(delivery));
            let updated = configure(api, "UPDATE", log).await?;
            updated.map_err(|error| refusal(&self.log.name, &error))?;
        }
        api.update(&self.mailbox.name, |config| {
            // Lowering a stream's limit makes the server drop messages, and these have been accepted.
            let limit = &mut config["max_msgs_per_subject"];
            if limit.as_u64() < Some(delivery.max_depth) {
                *limit = delivery.max_depth.into();
            }
        })
        .await
    }
}

pub(super) fn nanos(time: Duration) -> i64 {
    i64::try_from(time.as_nanos()).unwrap_or(i64::MAX)
}

fn retention(delivery: &Delivery) -> Value {
    let keep = delivery.keep_results;
    json!({ "max_age": nanos(keep), "duplicate_window": nanos(DUPLICATE_WINDOW.min(keep)) })
}

pub(super) fn merge(config: &mut Value, settings: &Value) {
    for (key, value) in settings.as_object().into_iter().flatten() {
        config[key] = value.clone();
    }
}
