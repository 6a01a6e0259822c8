//! JetStream's requests, with its many errors sorted into transient and lasting ones.

use std::error::Error as _;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::context::{
    PublishError, PublishErrorKind, RequestError, RequestErrorKind,
};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{
    self, PurgeErrorKind, RawMessageError, RawMessageErrorKind, Stream,
};
use async_nats::jetstream::{self, Context, ErrorCode};
use async_nats::{Client, HeaderMap, SubjectError};
use bytes::Bytes;
use futures_util::FutureExt;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::denial::Denial;
use crate::error::{Error, Result};

/// Longer than an election. A server that fails every request for so long may be cut off from the rest.
const LONGEST_FAILURE: Duration = Duration::from_secs(10);

/// Ample for a server to load an account from its resolver.
const ACCOUNT_LOADING: Duration = Duration::from_secs(1);

/// Picks the server's error out of one of async-nats's, whose kinds differ from call to call.
macro_rules! refused {
    ($kind:ident) => {
        |error| if let $kind::JetStream(refusal) = error.kind() { Some(refusal) } else { None }
    };
}
pub(crate) use refused;

/// One connection.
#[derive(Clone)]
pub(crate) struct Api {
    pub client: Client,
    pub jetstream: Context,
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

/// async-nats's own type drops the settings that it does not know, four of the server's 38 when this
/// was measured, and an update would unset them.
#[derive(Deserialize)]
pub(crate) struct StreamInfo {
    pub config: Value,
    pub state: stream::State,
    #[serde(default)]
    cluster: Value,
}

impl StreamInfo {
    /// A setting for which the server gives 0 or -1 if there is no limit.
    pub(crate) fn limit(&self, setting: &str) -> Option<u64> {
        self.config[setting].as_u64().filter(|&limit| limit > 0)
    }

    pub(crate) fn replicas(&self) -> usize {
        self.limit("num_replicas").map_or(1, |replicas| replicas as usize)
    }

    /// A stream in a cluster can be given more replicas at any time.
    pub(crate) fn is_clustered(&self) -> bool {
        self.replicas() > 1 || self.cluster["name"].is_string()
    }

    /// The API level of the server that answered.
    pub(crate) fn server_level(&self) -> u32 {
        let level = self.config["metadata"]["_nats.level"].as_str();
        level.and_then(|level| level.parse().ok()).unwrap_or(0)
    }
}

/// The server's answer to a request that reached it.
pub(crate) type Answer<T> = Result<T, jetstream::Error>;

impl Api {
    pub(crate) fn new(
        client: Client,
        reconnects: watch::Receiver<()>,
        denial: Denial,
        domain: Option<&str>,
    ) -> Self {
        let mut jetstream = match domain {
            Some(domain) => jetstream::with_domain(client.clone(), domain),
            None => jetstream::new(client.clone()),
        };
        jetstream.set_timeout(client.timeout().unwrap_or(LONGEST_FAILURE));
        Self {
            client,
            jetstream,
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
    pub(crate) fn interruptions(&self) -> u64 {
        let away = self.client.connection_state() != State::Connected;
        let connects = self.client.statistics().connects.load(Ordering::Relaxed);
        self.unserved.fetch_add(away.into(), Ordering::Relaxed) + u64::from(away) + connects
    }

    /// The last sequence of a stream, from its leader. `None` if there is no such stream.
    pub(crate) async fn end(&self, stream: &str) -> Result<Option<u64>> {
        let Some(info) = self.info(stream).await? else { return Ok(None) };
        // With no leader, a replica answers, and it may lag.
        if info.cluster.is_object() && !info.cluster["leader"].is_string() {
            return Err(Error::Unavailable(format!("the stream {stream} has no leader")));
        }
        Ok(Some(info.state.last_sequence))
    }

    /// Whether the server that this is connected to has others beside it.
    pub(crate) fn is_clustered(&self) -> bool {
        self.client.server_info().cluster.is_some()
    }

    /// Whether the JetStream that is asked runs on the server that this is connected to.
    pub(crate) fn has_own_jetstream(&self) -> bool {
        let server = self.client.server_info();
        let is_own = |domain: &str| server.domain.as_deref() == Some(domain);
        server.jetstream && self.domain.as_deref().is_none_or(is_own)
    }

    /// The JetStream that is asked, in words.
    pub(crate) fn place(&self) -> String {
        match self.domain.as_deref().or(self.client.server_info().domain.as_deref()) {
            Some(domain) => format!("the JetStream domain `{domain}`"),
            None => "this NATS server's JetStream".to_owned(),
        }
    }

    /// Stores a message. Gives `None` if the sequence that `headers` expect is not the last.
    pub(crate) async fn publish(
        &self,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Option<u64>> {
        let publishing = async {
            self.jetstream.publish_with_headers(subject.clone(), headers, body).await?.await
        };
        match self.send(publishing, |error| error.source()?.downcast_ref().cloned()).await? {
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
    pub(crate) async fn last(&self, stream: &str, subject: &str) -> Result<Option<StreamMessage>> {
        self.found(stream, self.stream(stream).await?.get_last_raw_message_by_subject(subject))
            .await
    }

    pub(crate) async fn message(
        &self,
        stream: &str,
        sequence: u64,
    ) -> Result<Option<StreamMessage>> {
        self.found(stream, self.stream(stream).await?.get_raw_message(sequence)).await
    }

    async fn found(
        &self,
        stream: &str,
        get: impl Future<Output = Result<StreamMessage, RawMessageError>>,
    ) -> Result<Option<StreamMessage>> {
        let get = get.map(|got| match got {
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(Ok(None)),
            // It came, but its headers cannot be read.
            Err(error) if error.source().is_some_and(|cause| !cause.is::<RequestError>()) => {
                Ok(Err(Error::damaged(stream, error)))
            }
            got => got.map(|message| Ok(Some(message))),
        });
        let answer = self.send(get, refused!(RawMessageErrorKind)).await?;
        answer.map_err(|error| refusal(stream, &error))?
    }

    pub(crate) async fn purge(&self, stream: &str, filter: &str) -> Result<()> {
        let purging = self.stream(stream).await?.purge().filter(filter).into_future();
        let answer = self.send(purging, refused!(PurgeErrorKind)).await?;
        answer.map(drop).map_err(|error| refusal(stream, &error))
    }

    pub(crate) async fn stream(&self, name: &str) -> Result<Stream<()>> {
        let invalid = |cause| Error::Unusable(format!("NATS cannot have a stream {name}: {cause}"));
        self.jetstream.get_stream_no_info(name).await.map_err(invalid)
    }

    pub(crate) async fn existing(&self, stream: &str) -> Result<StreamInfo> {
        self.call(&format!("STREAM.INFO.{stream}"), json!({})).await
    }

    /// Gives `None` if there is no such stream.
    pub(crate) async fn info(&self, stream: &str) -> Result<Option<StreamInfo>> {
        let call = format!("STREAM.INFO.{stream}");
        let mut answer = self.ask(&call, json!({})).await?;
        // A cluster's leader loads an account at its first request, and refuses others meanwhile.
        if let Err(error) = &answer
            && error.error_code() == ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT
        {
            sleep(ACCOUNT_LOADING).await;
            answer = self.ask(&call, json!({})).await?;
        }
        match answer {
            Ok(info) => Ok(Some(info)),
            Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            Err(error) => Err(refusal(stream, &error)),
        }
    }

    /// Changes a stream's settings. Whatever else an operator has set, such as placement, stays.
    pub(crate) async fn update(&self, stream: &str, edit: impl FnOnce(&mut Value)) -> Result<()> {
        let before = self.existing(stream).await?.config;
        let mut config = before.clone();
        edit(&mut config);
        if config != before {
            self.call::<IgnoredAny>(&format!("STREAM.UPDATE.{stream}"), config).await?;
        }
        Ok(())
    }

    /// Calls the JetStream API, where any refusal is an error.
    pub(crate) async fn call<T: DeserializeOwned>(&self, call: &str, body: Value) -> Result<T> {
        self.ask(call, body).await?.map_err(|error| refusal(call, &error))
    }

    /// For a call that async-nats lacks, and for the settings of streams: see [`StreamInfo`].
    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        call: &str,
        body: Value,
    ) -> Result<Answer<T>> {
        let asking = self.jetstream.request(call.to_owned(), &body).map(|reply| match reply {
            Ok(Response::Ok(answer)) => Ok(Ok(answer)),
            Ok(Response::Err { error }) => Ok(Err(error)),
            Err(error) => Err(unanswered(&error)),
        });
        self.supervise(asking, call.starts_with("STREAM.INFO.")).await
    }

    /// Makes one of async-nats's calls. `refused` finds the server's own error in that of the call.
    pub(crate) async fn send<T, E: std::error::Error + 'static>(
        &self,
        call: impl Future<Output = Result<T, E>>,
        refused: impl FnOnce(&E) -> Option<jetstream::Error>,
    ) -> Result<Answer<T>> {
        let sort = |error| refused(&error).map(Err).ok_or_else(|| unanswered(&error));
        self.supervise(call.map(|reply| reply.map(Ok).or_else(sort)), false).await
    }

    /// Ends a request that is denied, and leaves a server that has long served none.
    async fn supervise<T>(
        &self,
        request: impl Future<Output = Result<Answer<T>>>,
        is_info: bool,
    ) -> Result<Answer<T>> {
        let answer = tokio::select! {
            biased;
            denial = self.denial.heard() => return Err(denial),
            answer = request => answer,
        };
        let served = match &answer {
            // A server that is cut off gives these answers too, so they say nothing of its health.
            Ok(Ok(_)) if is_info => return answer,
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
}

pub(crate) fn broken(cause: impl ToString) -> Error {
    Error::Unavailable(cause.to_string())
}

pub(crate) fn refusal(what: &str, error: &jetstream::Error) -> Error {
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

fn unanswered(error: &(dyn std::error::Error + 'static)) -> Error {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    let request = causes.find_map(|cause| cause.downcast_ref()).map(RequestError::kind);
    let publish = error.downcast_ref().map(PublishError::kind);
    if request == Some(RequestErrorKind::InvalidSubject)
        || publish == Some(PublishErrorKind::MaxPayloadExceeded)
        || error.source().is_some_and(|cause| cause.is::<SubjectError>())
    {
        return Error::Unusable(format!("NATS cannot carry a request: {error}"));
    }
    match (request, publish) {
        (Some(RequestErrorKind::NoResponders), _) | (_, Some(PublishErrorKind::StreamNotFound)) => {
            Error::Unavailable(
                "NATS has no stream leader: servers may be starting, cut off or out of storage"
                    .to_owned(),
            )
        }
        _ => Error::Unavailable(format!("NATS did not answer: {error}")),
    }
}
