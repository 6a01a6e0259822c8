//! JetStream's requests, with its many errors sorted into those that pass and those that do not.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::publish::PublishAck;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::RawMessage;
use async_nats::jetstream::{self, ErrorCode, message::StreamMessage};
use async_nats::{Client, HeaderMap, Request, RequestErrorKind};
use bytes::Bytes;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::Instant;

use super::denial::Denial;
use crate::{Error, Result};

/// Longer than an election. A server that fails every request for so long may be cut off from the rest.
const LONGEST_FAILURE: Duration = Duration::from_secs(10);

/// One connection.
#[derive(Clone)]
pub(super) struct Api {
    pub client: Client,
    /// Changes whenever the connection has been made anew.
    pub reconnects: watch::Receiver<()>,
    pub denial: Denial,
    /// The JetStream that is asked, if not the server's own.
    pub domain: Option<Arc<str>>,
    /// Whether the streams are in a cluster, which the server may not be part of.
    pub replicated: bool,
    pub connected_at: Instant,
    /// The milliseconds that the last consumer took to create.
    pub consumer_latency: Arc<AtomicU64>,
    failing_since: Arc<Mutex<Option<Instant>>>,
    unserved: Arc<AtomicU64>,
}

/// A message in a stream.
pub(super) struct Stored {
    pub subject: String,
    pub sequence: u64,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Deserialize)]
pub(super) struct StreamState {
    pub messages: u64,
    pub bytes: u64,
    pub last_seq: u64,
    pub consumer_count: u64,
}

#[derive(Deserialize)]
pub(super) struct StreamInfo {
    pub config: Value,
    pub state: StreamState,
    #[serde(default)]
    cluster: Value,
}

impl StreamInfo {
    /// A setting for which the server gives 0 or -1 if there is no limit.
    pub(super) fn limit(&self, setting: &str) -> Option<u64> {
        self.config[setting].as_u64().filter(|&limit| limit > 0)
    }

    pub(super) fn replicas(&self) -> usize {
        self.limit("num_replicas").map_or(1, |replicas| replicas as usize)
    }

    /// A stream in a cluster can be given more replicas at any time.
    pub(super) fn is_clustered(&self) -> bool {
        self.replicas() > 1 || self.cluster["name"].is_string()
    }

    /// The API level of the server that answered.
    pub(super) fn server_level(&self) -> u32 {
        let level = self.config["metadata"]["_nats.level"].as_str();
        level.and_then(|level| level.parse().ok()).unwrap_or(0)
    }
}

/// The server's answer to a request that reached it.
pub(super) type Answer<T> = Result<T, jetstream::Error>;

impl Api {
    pub(super) fn new(
        client: Client,
        reconnects: watch::Receiver<()>,
        denial: Denial,
        domain: Option<&str>,
    ) -> Self {
        Self {
            client,
            reconnects,
            denial,
            domain: domain.map(Arc::from),
            replicated: false,
            connected_at: Instant::now(),
            consumer_latency: Arc::default(),
            failing_since: Arc::default(),
            unserved: Arc::default(),
        }
    }

    /// Rises with each request that found no stream, and each time that the connection is lost.
    pub(super) fn interruptions(&self) -> u64 {
        let away = self.client.connection_state() != State::Connected;
        let connects = self.client.statistics().connects.load(Ordering::Relaxed);
        self.unserved.fetch_add(away.into(), Ordering::Relaxed) + u64::from(away) + connects
    }

    /// The last sequence of a stream, from its leader. `None` if there is no such stream.
    pub(super) async fn end(&self, stream: &str) -> Result<Option<u64>> {
        match self.ask::<Value>(&format!("STREAM.INFO.{stream}"), json!({})).await? {
            // With no leader, a replica answers, and it may lag.
            Ok(info) if info["cluster"].is_object() && !info["cluster"]["leader"].is_string() => {
                Err(Error::Unavailable(format!("the stream {stream} has no leader")))
            }
            Ok(info) => Ok(info["state"]["last_seq"].as_u64()),
            Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            Err(error) => Err(refusal(stream, &error)),
        }
    }

    /// Whether the server that this is connected to has others beside it.
    pub(super) fn is_clustered(&self) -> bool {
        self.client.server_info().cluster.is_some()
    }

    /// Whether the JetStream that is asked runs on the server that this is connected to.
    pub(super) fn has_own_jetstream(&self) -> bool {
        let server = self.client.server_info();
        let is_own = |domain: &str| server.domain.as_deref() == Some(domain);
        server.jetstream && self.domain.as_deref().is_none_or(is_own)
    }

    /// The JetStream that is asked, in words.
    pub(super) fn place(&self) -> String {
        match self.domain.as_deref().or(self.client.server_info().domain.as_deref()) {
            Some(domain) => format!("the JetStream domain `{domain}`"),
            None => "this NATS server's JetStream".to_owned(),
        }
    }

    pub(super) fn subject(&self, call: impl Display) -> String {
        match &self.domain {
            Some(domain) => format!("$JS.{domain}.API.{call}"),
            None => format!("$JS.API.{call}"),
        }
    }

    /// Stores a message. Gives `None` if the sequence that `headers` expect is not the last.
    pub(super) async fn publish(
        &self,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Option<u64>> {
        let request = Request::new().headers(headers).payload(body);
        match self.request::<PublishAck>(&subject, request).await? {
            // A message goes to any stream on its subject, in whichever domain.
            Ok(ack) if self.domain.as_deref().is_some_and(|domain| domain != ack.domain) => {
                Err(Error::Unusable(format!(
                    "a stream {} outside {} has taken a message: check NATS_DOMAIN, and if that is \
                     right, `proofmill purge` the copy of the pipeline that is not the fleet's",
                    ack.stream,
                    self.place()
                )))
            }
            Ok(ack) => Ok(Some(ack.sequence)),
            Err(error) if error.error_code() == ErrorCode::STREAM_WRONG_LAST_SEQUENCE => Ok(None),
            Err(error) => Err(refusal(&subject, &error)),
        }
    }

    /// The last message on `subject`, from the stream's leader.
    pub(super) async fn last(&self, stream: &str, subject: &str) -> Result<Option<Stored>> {
        self.message(stream, json!({ "last_by_subj": subject })).await
    }

    pub(super) async fn message(&self, stream: &str, query: Value) -> Result<Option<Stored>> {
        #[derive(Deserialize)]
        struct Found {
            message: RawMessage,
        }
        match self.ask::<Found>(&format!("STREAM.MSG.GET.{stream}"), query).await? {
            Ok(found) => {
                let StreamMessage { subject, sequence, headers, payload, .. } =
                    found.message.try_into().map_err(|cause| Error::damaged(stream, cause))?;
                Ok(Some(Stored { subject: subject.to_string(), sequence, headers, body: payload }))
            }
            Err(error) if error.error_code() == ErrorCode::NO_MESSAGE_FOUND => Ok(None),
            Err(error) => Err(refusal(stream, &error)),
        }
    }

    /// The last body on `subject`, if whichever replica answers has one.
    pub(super) async fn direct(&self, stream: &str, subject: &str) -> Option<Bytes> {
        let subject = self.subject(format_args!("DIRECT.GET.{stream}.{subject}"));
        let reply = self.client.request(subject, Bytes::new()).await;
        reply.ok().filter(|reply| reply.status.is_none()).map(|reply| reply.payload)
    }

    pub(super) async fn purge(&self, stream: &str, filter: &str) -> Result<()> {
        self.call::<IgnoredAny>(&format!("STREAM.PURGE.{stream}"), json!({ "filter": filter }))
            .await
            .map(drop)
    }

    pub(super) async fn state(&self, stream: &str) -> Result<StreamState> {
        #[derive(Deserialize)]
        struct Info {
            state: StreamState,
        }
        Ok(self.call::<Info>(&format!("STREAM.INFO.{stream}"), json!({})).await?.state)
    }

    /// Gives `None` if there is no such stream.
    pub(super) async fn info(&self, stream: &str) -> Result<Option<StreamInfo>> {
        match self.ask(&format!("STREAM.INFO.{stream}"), json!({})).await? {
            Ok(info) => Ok(Some(info)),
            Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            Err(error) => Err(refusal(stream, &error)),
        }
    }

    pub(super) async fn config(&self, stream: &str) -> Result<Value> {
        Ok(self.call::<Value>(&format!("STREAM.INFO.{stream}"), json!({})).await?["config"].take())
    }

    /// Changes a stream's settings. Whatever else an operator has set, such as placement, stays.
    pub(super) async fn update(&self, stream: &str, edit: impl FnOnce(&mut Value)) -> Result<()> {
        let before = self.config(stream).await?;
        let mut config = before.clone();
        edit(&mut config);
        if config != before {
            self.call::<IgnoredAny>(&format!("STREAM.UPDATE.{stream}"), config).await?;
        }
        Ok(())
    }

    /// Calls the JetStream API, where any refusal is an error.
    pub(super) async fn call<T: DeserializeOwned>(&self, call: &str, body: Value) -> Result<T> {
        self.ask(call, body).await?.map_err(|error| refusal(call, &error))
    }

    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        call: &str,
        body: Value,
    ) -> Result<Answer<T>> {
        self.request(&self.subject(call), Request::new().payload(body.to_string().into())).await
    }

    async fn request<T: DeserializeOwned>(
        &self,
        subject: &str,
        request: Request,
    ) -> Result<Answer<T>> {
        let answer = tokio::select! {
            biased;
            denial = self.denial.heard() => return Err(denial),
            answer = self.exchange(subject, request) => answer,
        };
        let served = match &answer {
            // A server that is cut off gives these answers too, so they say nothing of its health.
            Ok(Ok(_)) if subject.contains(".API.STREAM.INFO.") => return answer,
            Ok(Err(error))
                if error.error_code() == ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT =>
            {
                return answer;
            }
            Ok(Ok(_)) => true,
            Ok(Err(error)) => error.error_code() != ErrorCode::CLUSTER_NOT_AVAILABLE,
            Err(_) => false,
        };
        let is_missing =
            matches!(&answer, Ok(Err(error)) if error.error_code() == ErrorCode::STREAM_NOT_FOUND);
        self.unserved.fetch_add((!served || is_missing).into(), Ordering::Relaxed);
        if self.has_failed_for_long(served) && self.is_clustered() {
            tracing::debug!("trying another NATS server");
            self.client.force_reconnect().await.map_err(|cause| {
                Error::Unavailable(format!("cannot connect to NATS anew: {cause}"))
            })?;
        }
        answer
    }

    fn has_failed_for_long(&self, served: bool) -> bool {
        let mut since = self.failing_since.lock().unwrap_or_else(PoisonError::into_inner);
        // A client that has lost its connection is looking for a server already.
        let stuck = !served && self.client.connection_state() == State::Connected;
        *since = stuck.then(|| since.unwrap_or_else(Instant::now));
        since.take_if(|since| since.elapsed() >= LONGEST_FAILURE).is_some()
    }

    async fn exchange<T: DeserializeOwned>(
        &self,
        subject: &str,
        request: Request,
    ) -> Result<Answer<T>> {
        let reply = self.client.send_request(subject.to_owned(), request).await.map_err(
            |error| match error.kind() {
                RequestErrorKind::InvalidSubject | RequestErrorKind::MaxPayloadExceeded => {
                    Error::Unusable(format!("NATS cannot carry a request to {subject}: {error}"))
                }
                RequestErrorKind::NoResponders => Error::Unavailable(
                    "NATS has no stream leader: servers may be starting, cut off or out of storage"
                        .to_owned(),
                ),
                _ => Error::Unavailable(format!("NATS did not answer: {error}")),
            },
        )?;
        match serde_json::from_slice(&reply.payload) {
            Ok(Response::Ok(answer)) => Ok(Ok(answer)),
            Ok(Response::Err { error }) => Ok(Err(error)),
            Err(cause) => {
                Err(Error::Unavailable(format!("NATS gave a strange answer to {subject}: {cause}")))
            }
        }
    }
}

pub(super) fn refusal(what: &str, error: &jetstream::Error) -> Error {
    match error.error_code() {
        ErrorCode::ACCOUNT_RESOURCES_EXCEEDED
        | ErrorCode::INSUFFICIENT_RESOURCES
        | ErrorCode::STORAGE_RESOURCES_EXCEEDED
        | ErrorCode::STREAM_STORE_FAILED => Error::Full(error.to_string()),
        // A cluster says so while a rival write is in flight. That write may yet fail, so this one
        // has not lost.
        ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT
        | ErrorCode::STREAM_DUPLICATE_MESSAGE_CONFLICT => {
            Error::Unavailable(format!("another write to {what} is in flight"))
        }
        // Those of processes that have ended go within seconds.
        ErrorCode::MAXIMUM_CONSUMERS_LIMIT => Error::Unavailable(format!(
            "NATS has no room for {what}: raise max_consumers for the stream or its account"
        )),
        // A server that has just started says so until it has found its streams.
        ErrorCode::STREAM_NOT_FOUND => Error::Unavailable(format!("NATS has no stream for {what}")),
        ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => Error::Unusable(
            "this NATS account has no JetStream. Behind a leaf node, set NATS_DOMAIN to the domain \
             of the fleet's servers. On those servers, enable it for the account"
                .to_owned(),
        ),
        // Its status is that of a server's own fault, though no later try can succeed.
        ErrorCode::STREAM_INVALID_CONFIG => Error::Unusable(format!("NATS refused {what}: {error}")),
        _ if error.code() >= 429 => {
            Error::Unavailable(format!("NATS cannot serve {what} now: {error}"))
        }
        _ => Error::Unusable(format!("NATS refused {what}: {error}")),
    }
}
