//! A NATS client that knows nothing of proofmill but its subjects.

use async_nats::Message;
use async_nats::jetstream::consumer::pull::OrderedConfig;
use async_nats::jetstream::stream::{Config, State, Stream};
use async_nats::jetstream::{self, Context};
use futures_util::{StreamExt, TryStreamExt};
use tokio::runtime::{Builder, Runtime};

use crate::support::process::PATIENCE;

pub(crate) struct Client {
    context: Context,
    runtime: Runtime,
}

impl Client {
    pub(crate) fn connect(url: &str) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let mut context =
            runtime.block_on(async { jetstream::new(async_nats::connect(url).await.unwrap()) });
        context.set_timeout(PATIENCE);
        Self { context, runtime }
    }

    /// Publishes to `proofmill.ops.<subject>`. The error is the server's refusal.
    pub(crate) fn publish(&self, subject: &str, body: impl Into<Vec<u8>>) -> Result<(), String> {
        let (subject, body) = (format!("proofmill.ops.{subject}"), body.into().into());
        let stored = async { self.context.publish(subject, body).await?.await };
        self.runtime.block_on(stored).map(drop).map_err(|refusal| refusal.to_string())
    }

    /// Publishes to `proofmill.ops.<subject>`, where no stream answers.
    pub(crate) fn tell(&self, subject: &str, body: &'static str) {
        let (client, subject) = (self.context.client(), format!("proofmill.ops.{subject}"));
        self.runtime.block_on(client.publish(subject, body.into())).unwrap();
    }

    /// Of the stream `rec`, `blob`, `in` or `out`.
    pub(crate) fn state(&self, part: &str) -> State {
        self.stream(part).cached_info().state.clone()
    }

    pub(crate) fn config(&self, part: &str) -> Config {
        self.stream(part).cached_info().config.clone()
    }

    /// The subjects that hold a message and match `proofmill.ops.<pattern>`, without that prefix.
    pub(crate) fn subjects(&self, pattern: &str) -> Vec<String> {
        let stream = self.stream(pattern.split('.').next().unwrap());
        self.runtime.block_on(async {
            let subjects = stream.info_with_subjects(format!("proofmill.ops.{pattern}")).await;
            let tail = |(subject, _): (String, _)| subject["proofmill.ops.".len()..].to_owned();
            subjects.unwrap().map_ok(tail).try_collect().await.unwrap()
        })
    }

    /// A record that was removed leaves an empty message for a while.
    pub(crate) fn holds_record(&self, subject: &str) -> bool {
        let (stream, subject) = (self.stream("rec"), format!("proofmill.ops.{subject}"));
        let last = self.runtime.block_on(stream.get_last_raw_message_by_subject(&subject));
        last.is_ok_and(|message| !message.payload.is_empty())
    }

    /// The last message on `proofmill.ops.<subject>`, and for how many seconds it is to be kept.
    pub(crate) fn last(&self, subject: &str) -> (serde_json::Value, Option<u64>) {
        let (stream, subject) = (self.stream("rec"), format!("proofmill.ops.{subject}"));
        let last = self.runtime.block_on(stream.get_last_raw_message_by_subject(&subject)).unwrap();
        let lifetime = last.headers.get("Nats-TTL").map(|ttl| ttl.as_str().parse().unwrap());
        (serde_json::from_slice(&last.payload).unwrap(), lifetime)
    }

    /// All that an ordinary consumer finds in the stream of results.
    pub(crate) fn released(&self) -> Vec<Message> {
        let stream = self.stream("out");
        let count = stream.cached_info().state.messages as usize;
        self.runtime.block_on(async {
            let consumer = stream.create_consumer(OrderedConfig::default()).await.unwrap();
            let messages = consumer.messages().await.unwrap().take(count);
            messages.map(|message| message.unwrap().message).collect().await
        })
    }

    fn stream(&self, part: &str) -> Stream {
        self.runtime.block_on(self.context.get_stream(format!("proofmill_ops_{part}"))).unwrap()
    }
}
