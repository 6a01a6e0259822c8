//! The stream in which tasks from plain NATS clients wait to be taken in.

use async_nats::HeaderMap;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::message::StreamMessage;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, future};
use serde::de::IgnoredAny;
use serde_json::json;

use super::api::{Api, refusal};
use super::feed::{self, Item, Restart};
use super::streams::Stream;
use crate::error::{Error, Result};

/// The messages on a pipeline's entry subjects.
#[derive(Clone)]
pub struct IngressStream {
    pub(crate) api: Api,
    pub(crate) stream: Stream,
}

/// A message as a client published it. Nothing about it has been checked.
pub struct IngressMessage {
    /// Its sequence in the stream.
    pub position: u64,
    /// The queue that its subject names.
    pub queue: String,
    /// Its bytes.
    pub body: Bytes,
    headers: HeaderMap,
}

impl IngressMessage {
    /// The value of a header. Some clients change the case of a header's name.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter();
        let (_, values) = headers.find(|(key, _)| name.eq_ignore_ascii_case(key.as_ref()))?;
        values.first().map(|value| value.as_str())
    }
}

impl IngressStream {
    /// Each message that is there or arrives, once.
    pub fn messages(&self) -> BoxStream<'static, Result<IngressMessage>> {
        let (this, subjects) = (self.clone(), vec![self.stream.subject(">")]);
        let (name, restart) = (self.stream.name.clone(), Restart::Resume { after: 0 });
        let items = feed::follow(self.api.clone(), name, subjects, restart);
        let messages = items.try_filter_map(move |item| {
            future::ok(match item {
                Item::Message(stored) => Some(this.message(stored)),
                Item::Reset | Item::CaughtUp => None,
            })
        });
        messages.boxed()
    }

    /// The queue and body of whatever clients publish from now on, even if the server refuses it.
    pub async fn subscribe(
        &self,
    ) -> Result<impl futures_util::Stream<Item = (String, Bytes)> + Send + Sync + use<>> {
        let stream = self.stream.clone();
        let messages = self.api.client.subscribe(stream.subject(">")).await.map_err(|cause| {
            Error::Unavailable(format!("cannot listen on the entry subjects: {cause}"))
        })?;
        Ok(messages.map(move |message| {
            (stream.tail(&message.subject).unwrap_or_default().to_owned(), message.payload)
        }))
    }

    /// The message at `position`, if it is still there.
    pub async fn get(&self, position: u64) -> Result<Option<IngressMessage>> {
        let stored = self.api.message(&self.stream.name, position).await?;
        Ok(stored.map(|stored| self.message(stored)))
    }

    /// Deletes a message, if nobody else has.
    pub async fn delete(&self, position: u64) -> Result<()> {
        // async-nats's own call has the server overwrite the message, which took nine times as long.
        let (name, request) = (&self.stream.name, json!({ "seq": position, "no_erase": true }));
        match self.api.ask::<IgnoredAny>(&format!("STREAM.MSG.DELETE.{name}"), request).await? {
            Ok(_) => Ok(()),
            Err(error) if error.error_code() == ErrorCode::SEQUENCE_NOT_FOUND => Ok(()),
            Err(_) if self.get(position).await?.is_none() => Ok(()),
            Err(error) => Err(refusal(name, &error)),
        }
    }

    /// The position of the latest message.
    pub async fn end(&self) -> Result<u64> {
        Ok(self.api.existing(&self.stream.name).await?.state.last_sequence)
    }

    fn message(&self, stored: StreamMessage) -> IngressMessage {
        let StreamMessage { subject, sequence, headers, payload, .. } = stored;
        let queue = self.stream.tail(&subject).unwrap_or_default().to_owned();
        IngressMessage { position: sequence, queue, body: payload, headers }
    }
}
