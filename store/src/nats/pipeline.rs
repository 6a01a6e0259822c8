//! A pipeline's place in a NATS account, whether or not its streams exist.

use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::DeleteStreamErrorKind;
use futures_util::{TryStreamExt, future};
use proofmill_pipeline::file::Pipeline;

use super::account::{Account, LEAST_STREAM_BYTES, Needs};
use super::api::{Api, StreamInfo, refusal, refused};
use super::connect::Timeouts;
use super::streams::Streams;
use super::{create, leaf};
use crate::retry::retry_for;
use crate::{APPEND_MEMORY, Error, Filter, HistoryStream, Limit, NatsOptions, Result, Snapshots};

/// Time for a cluster to elect its leaders.
const SET_UP_TIMEOUT: Duration = Duration::from_secs(45);
/// What an agent has on the records as it starts, with those that it has dropped a moment ago.
const CONSUMERS_TO_START: u64 = 10;

/// A connection to where a pipeline's streams are, or would be.
pub struct NatsPipeline {
    api: Api,
    pub(crate) options: NatsOptions,
    pub(crate) pipeline: Pipeline,
    streams: Streams,
}

/// What a stream holds.
#[non_exhaustive]
pub struct StreamUsage {
    /// The stream's name.
    pub name: String,
    /// Its messages.
    pub messages: u64,
    /// Their size, in one replica.
    pub bytes: u64,
}

impl NatsPipeline {
    /// Connects and checks the server. `domain` names the JetStream, for a host behind a leaf node.
    pub async fn connect(
        options: &NatsOptions,
        domain: Option<&str>,
        pipeline: &Pipeline,
    ) -> Result<Self> {
        let api = options.connect(Timeouts::within(pipeline.delivery.lease), domain).await?;
        let streams = Streams::new(&pipeline.name);
        leaf::reach_jetstream(&api, &streams.records).await?;
        Ok(Self { api, options: options.clone(), pipeline: pipeline.clone(), streams })
    }

    /// Whether it has all the streams that it needs.
    pub async fn exists(&self) -> Result<bool> {
        let found = retry_for(SET_UP_TIMEOUT, || self.streams.find(&self.api)).await?;
        Ok(found.iter().all(Option::is_some))
    }

    /// Says that the pipeline does not exist, and which do. Fails if it is in another domain.
    pub async fn describe_absence(&self) -> Result<String> {
        let (name, place) = (&self.pipeline.name, self.api.place());
        // A user may be denied either question, and that spoils the connection on which it is asked.
        let domain = self.api.domain.as_deref();
        let connect = || self.options.connect(Timeouts::BULK, domain);
        if let Ok(true) = leaf::is_elsewhere(&connect().await?, &self.streams.records).await {
            return Err(Error::Unusable(leaf::elsewhere(&self.api)));
        }
        let others = match pipelines(&connect().await?).await {
            Ok(names) if names.contains(name) => "; some of its streams are missing".to_owned(),
            Ok(names) if !names.is_empty() => format!("; it has `{}`", names.join("`, `")),
            _ => String::new(),
        };
        Ok(format!("there is no such pipeline as `{name}` in {place}{others}"))
    }

    /// Gives the streams, and a connection each for records and for blobs.
    pub(crate) async fn open(&self) -> Result<(Vec<StreamInfo>, Api, Api)> {
        let Some(found) = retry_for(SET_UP_TIMEOUT, || self.prepare()).await? else {
            return Err(Error::Unusable(self.describe_absence().await?));
        };
        let mut api = self.api.clone();
        let mut bulk = self.options.connect(Timeouts::BULK, api.domain.as_deref()).await?;
        api.replicated = found.iter().any(StreamInfo::is_clustered);
        bulk.replicated = api.replicated;
        Ok((found, api, bulk))
    }

    async fn prepare(&self) -> Result<Option<Vec<StreamInfo>>> {
        let Self { api, options, pipeline, streams } = self;
        let find =
            async || Ok::<Option<Vec<_>>, Error>(streams.find(api).await?.into_iter().collect());
        match find().await? {
            found if options.looks => Ok(found),
            Some(found) => {
                for (stream, info) in streams.all().into_iter().zip(&found) {
                    streams.repair(api, stream, info).await?;
                }
                Ok(Some(found))
            }
            None => {
                create::missing(api, streams, &pipeline.delivery, options.replicas).await?;
                let unseen = || Error::Unavailable("NATS does not show the new streams".to_owned());
                find().await?.ok_or_else(unseen).map(Some)
            }
        }
    }

    /// Those of its streams that exist.
    pub async fn usage(&self) -> Result<Vec<StreamUsage>> {
        let found = self.find_all().await?.into_iter();
        let usage = found.map(|(name, StreamInfo { state, .. })| StreamUsage {
            name,
            messages: state.messages,
            bytes: state.bytes,
        });
        Ok(usage.collect())
    }

    /// Whether `filter` picks any record, or a fresh removal. It needs no stream but the records.
    pub async fn has_any(&self, filter: Filter) -> Result<bool> {
        let (api, records) = (&self.api, &self.streams.records);
        let subject = records.subject(filter);
        retry_for(SET_UP_TIMEOUT, || async {
            Ok(api.info(&records.name).await?.is_some()
                && api.last(&records.name, &subject).await?.is_some())
        })
        .await
    }

    /// Deletes its streams, with all that they hold.
    pub async fn delete(&self) -> Result<()> {
        for name in self.names() {
            retry_for(SET_UP_TIMEOUT, || async {
                let deleting = self.api.jetstream.delete_stream(&name);
                match self.api.send(deleting, refused!(DeleteStreamErrorKind)).await? {
                    Err(error) if error.error_code() != ErrorCode::STREAM_NOT_FOUND => {
                        Err(refusal(&name, &error))
                    }
                    _ => Ok(()),
                }
            })
            .await?;
        }
        Ok(())
    }

    /// For a backup or a restore, on a connection of its own.
    pub async fn snapshots(&self) -> Result<Snapshots> {
        let mut api = self.options.connect(Timeouts::BULK, self.api.domain.as_deref()).await?;
        api.replicated = self.find_all().await?.iter().any(|(_, info)| info.is_clustered());
        let (streams, replicas) = (Streams::new(&self.pipeline.name), self.options.replicas);
        Ok(Snapshots { api, streams, replicas })
    }

    /// The limits of the account and of the streams, against what it takes to add one more host.
    pub async fn limits(&self) -> Result<Vec<Limit>> {
        let account = retry_for(SET_UP_TIMEOUT, || Account::read(&self.api)).await?;
        let found = self.find_all().await?;
        let infos = || found.iter().map(|(_, info)| info);
        let replicas = infos().map(StreamInfo::replicas).next().or(self.options.replicas);
        let allowance = account
            .allowance(replicas.unwrap_or_else(|| create::usual_replicas(&self.api, &account)));
        let own = infos().map(|info| info.limit("max_bytes").unwrap_or(info.state.bytes)).sum();
        let stored = infos().map(|info| info.state.bytes).sum::<u64>();
        let wanted = self.pipeline.delivery.max_store.unwrap_or(0).max(create::LEAST_STORAGE);
        let consumers = infos().map(|info| info.state.consumer_count as u64).max().unwrap_or(0);
        let mut limits = allowance.against(&Needs {
            streams: (self.names().len() - found.len()) as u64,
            storage: allowance.storage_taken.saturating_sub(own)
                + wanted.max(stored + LEAST_STREAM_BYTES),
            consumers: consumers + CONSUMERS_TO_START,
        });
        for (name, info) in &found {
            // The history makes room for itself.
            if info.config["discard"] == "new" && info.limit("max_bytes").is_some() {
                limits.push(Limit {
                    name: format!("size of {name}"),
                    unit: "bytes",
                    allowed: info.limit("max_bytes"),
                    needed: info.state.bytes + LEAST_STREAM_BYTES / 2,
                    fix: "raise the stream's max_bytes",
                });
            }
            if *name == self.streams.log.name {
                limits.push(Limit {
                    name: format!("duplicate window of {name}"),
                    unit: "seconds",
                    allowed: Some(info.limit("duplicate_window").unwrap_or(0) / 1_000_000_000),
                    needed: APPEND_MEMORY.as_secs(),
                    fix: "raise the stream's duplicate_window",
                });
            }
        }
        Ok(limits)
    }

    /// The records come first: if a deletion is cut short, none is left that names a lost blob.
    fn names(&self) -> [String; 5] {
        let Streams { records, blobs, log, ingress, .. } = &self.streams;
        let history = HistoryStream::name(&self.pipeline.name);
        [&records.name, &ingress.name, &log.name, &blobs.name, &history].map(String::clone)
    }

    async fn find_all(&self) -> Result<Vec<(String, StreamInfo)>> {
        let names = self.names();
        let find = || future::try_join_all(names.iter().map(|name| self.api.info(name)));
        let found = retry_for(SET_UP_TIMEOUT, find).await?;
        Ok(names.into_iter().zip(found).filter_map(|(name, info)| Some((name, info?))).collect())
    }
}

/// The names of the pipelines that have records.
async fn pipelines(api: &Api) -> Result<Vec<String>> {
    let names = api.send(api.jetstream.stream_names().try_collect::<Vec<_>>(), |_| None).await?;
    let pipeline =
        |stream: &String| Some(stream.strip_prefix("proofmill_")?.strip_suffix("_rec")?.to_owned());
    let mut names: Vec<_> = names.iter().flatten().filter_map(pipeline).collect();
    names.sort();
    Ok(names)
}
