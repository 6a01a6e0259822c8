//! The stream of the history. Unlike the others it drops its oldest entries, and work goes on without it.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use proofmill_pipeline::file::Pipeline;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::sync::mpsc;

use super::account::Account;
use super::api::{Api, refusal};
use super::feed::{self, Item, Restart};
use super::streams::{configure, nanos};
use crate::error::{Error, Result};
use crate::retry::retry_for;

const MOST_BYTES: u64 = 256 << 20;
/// What it may take of an account that has a limit, as one part in so many.
const SHARE_OF_ACCOUNT: u64 = 32;
/// The entries that wait for a server that is away. Later ones are lost.
const MOST_UNSENT: usize = 1024;
/// The API level of NATS 2.12, from which a stream can be exempt from syncing.
const LEVEL_WITH_PERSIST_MODE: u32 = 2;

/// Where a pipeline's history is kept.
pub struct HistoryStream {
    place: Place,
    /// Made at the first write, so that a process which only reads creates nothing.
    unsent: OnceLock<mpsc::Sender<(String, Bytes)>>,
}

#[derive(Clone)]
struct Place {
    api: Api,
    name: String,
    prefix: String,
    /// The stream whose number of replicas it takes.
    model: String,
    /// In nanoseconds, for a stream that is yet to be made.
    max_age: Arc<AtomicI64>,
}

impl HistoryStream {
    pub(crate) fn new(api: Api, pipeline: &Pipeline, model: &str) -> Self {
        let (pipeline, max_age) =
            (&pipeline.name, Arc::new(nanos(pipeline.delivery.keep_results).into()));
        let (name, prefix) = (Self::name(pipeline), format!("proofmill.{pipeline}.trail."));
        let place = Place { api, name, prefix, model: model.to_owned(), max_age };
        Self { place, unsent: OnceLock::new() }
    }

    pub(crate) fn name(pipeline: &str) -> String {
        format!("proofmill_{pipeline}_trail")
    }

    pub(crate) async fn set_max_age(&self, max_age: Duration) -> Result<()> {
        let (Place { api, name, .. }, max_age) = (&self.place, nanos(max_age));
        self.place.max_age.store(max_age, Ordering::Relaxed);
        match self.place.exists().await {
            Ok(true) => {}
            Ok(false) => return Ok(()),
            // A process that starts comes through here, and the history must not stop it.
            Err(Error::Unusable(cause)) => {
                tracing::warn!("{cause}");
                return Ok(());
            }
            Err(error) => return Err(error),
        }
        api.update(name, |config| {
            config["max_age"] = max_age.into();
            // The server refuses a window that is longer than the stream's memory.
            if config["duplicate_window"].as_i64() > Some(max_age) {
                config["duplicate_window"] = max_age.into();
            }
        })
        .await
    }

    /// Replaces the entry of this name, if it can be done without waiting.
    pub fn write(&self, name: String, entry: Bytes) {
        let unsent = self.unsent.get_or_init(|| {
            let (sender, receiver) = mpsc::channel(MOST_UNSENT);
            tokio::spawn(self.place.clone().send_all(receiver));
            sender
        });
        if let Err(cause) = unsent.try_send((name, entry)) {
            tracing::debug!("an entry of the history is lost: {cause}");
        }
    }

    /// What `pick` makes of each subject and entry whose name matches one of `patterns`, oldest first.
    pub async fn read<T>(
        &self,
        patterns: &[String],
        pick: impl Fn(&str, Bytes) -> Option<T>,
    ) -> Result<Vec<T>> {
        let Place { api, name, prefix, .. } = &self.place;
        if !self.place.exists().await? {
            return Ok(Vec::new());
        }
        let subjects = patterns.iter().map(|pattern| format!("{prefix}{pattern}")).collect();
        let mut items = feed::follow(api.clone(), name.clone(), subjects, Restart::Replay).boxed();
        let mut entries = Vec::new();
        loop {
            match items.try_next().await? {
                Some(Item::Reset) => entries.clear(),
                Some(Item::Message(stored)) => {
                    entries.extend(pick(&stored.subject, stored.payload))
                }
                Some(Item::CaughtUp) | None => return Ok(entries),
            }
        }
    }
}

impl Place {
    async fn send_all(self, mut unsent: mpsc::Receiver<(String, Bytes)>) {
        if let Err(error) = retry_for(Duration::MAX, || self.ensure()).await {
            return tracing::warn!("`explain` and `logs` will not see this host's work: {error}");
        }
        while let Some((name, entry)) = unsent.recv().await {
            // No acknowledgement is asked for: there would be nothing to do about its absence.
            if let Err(cause) = self.api.client.publish(self.prefix.clone() + &name, entry).await {
                tracing::debug!("an entry of the history is lost: {cause}");
            }
        }
    }

    async fn exists(&self) -> Result<bool> {
        let Self { api, name, .. } = self;
        let Err(error) = api.ask::<IgnoredAny>(&format!("STREAM.INFO.{name}"), json!({})).await?
        else {
            return Ok(true);
        };
        match error.error_code() {
            ErrorCode::STREAM_NOT_FOUND => Ok(false),
            // A newer server made it, so no later try can succeed.
            ErrorCode::STREAM_OFFLINE_REASON => Err(Error::Unusable(format!(
                "this NATS server cannot open the history: delete the stream {name}, and restart \
                 the agents and collectors: {error}"
            ))),
            _ => Err(refusal(name, &error)),
        }
    }

    /// A stream that exists is left as it is, with whatever limits an operator has given it.
    async fn ensure(&self) -> Result<()> {
        if self.exists().await? {
            return Ok(());
        }
        let model = self.api.existing(&self.model).await?;
        let allowance = Account::read(&self.api).await?.allowance(model.replicas());
        let limits = [
            allowance.storage.map(|storage| (storage / SHARE_OF_ACCOUNT).max(1)),
            allowance.stream_bytes,
            // Where streams must have sizes, the model's shows how little room there was.
            model.limit("max_bytes").filter(|_| allowance.needs_max_bytes).map(|size| size / 6),
        ];
        let max_bytes = limits.into_iter().flatten().fold(MOST_BYTES, u64::min);
        let mut config = json!({
            "name": self.name,
            "subjects": [format!("{}>", self.prefix)],
            "storage": "file",
            "num_replicas": model.replicas(),
            "discard": "old",
            "max_msgs_per_subject": 1,
            "max_bytes": max_bytes,
            "max_age": self.max_age.load(Ordering::Relaxed),
        });
        // An entry may be lost, so it is not worth an fsync. A stream in this mode can never have
        // replicas, which rules it out in a cluster.
        if !model.is_clustered() && model.server_level() >= LEVEL_WITH_PERSIST_MODE {
            config["persist_mode"] = "async".into();
        }
        match configure(&self.api, "CREATE", config).await? {
            Err(error) if error.error_code() != ErrorCode::STREAM_NAME_EXIST => {
                Err(refusal(&self.name, &error))
            }
            _ => Ok(()),
        }
    }
}
