//! The benchmark's own connection: it publishes tasks, and notes when each result arrives.

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::time::Duration;

use async_nats::jetstream::consumer::push::OrderedConfig;
use async_nats::jetstream::{self, Context, Message};
use futures_util::{Stream, StreamExt, stream};
use proofmill_pipeline::task::{Step, Timestamp};
use tokio::runtime::{Builder, Runtime};

use crate::nap::Nap;
use crate::support::process::PATIENCE;

pub(crate) const BLOCK: &str = "Proofmill-Block";
/// As many as `proofmill submit` has.
const IN_FLIGHT: usize = 64;

/// Moments, by block.
pub(crate) type Stamps = BTreeMap<u64, Timestamp>;

pub(crate) struct Client {
    pub jetstream: Context,
    results: (mpsc::Sender<Arrival>, mpsc::Receiver<Arrival>),
    runtime: Runtime,
}

/// A result.
pub(crate) struct Arrival {
    pub block: u64,
    pub at: Timestamp,
    payload: Vec<u8>,
}

impl Arrival {
    /// When its prover began, for the provers that say nothing else.
    pub(crate) fn began(&self) -> Timestamp {
        serde_json::from_slice(&self.payload).unwrap()
    }
}

impl Client {
    pub(crate) fn connect(url: &str) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let connecting = async {
            jetstream::new(async_nats::connect(url.split(',').collect::<Vec<_>>()).await.unwrap())
        };
        Self { jetstream: runtime.block_on(connecting), results: mpsc::channel(), runtime }
    }

    /// On the connection's own thread, so that no wake-up between threads is measured.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        self.runtime.block_on(self.runtime.spawn(work)).unwrap()
    }

    pub(crate) fn follow_results(&self, stream: &'static str) {
        let (mut messages, results) =
            (self.run(follow(self.jetstream.clone(), stream)), self.results.0.clone());
        self.runtime.spawn(async move {
            while let Some(message) = messages.next().await {
                let (at, headers) = (Timestamp::now(), message.headers.as_ref().unwrap());
                let block = headers.get(BLOCK).unwrap().as_str().parse().unwrap();
                _ = results.send(Arrival { block, at, payload: message.payload.to_vec() });
            }
        });
    }

    /// The next `count` results, in the order of their arrival.
    pub(crate) fn results(&self, count: usize) -> Vec<Arrival> {
        let next = |_| self.results.1.recv_timeout(PATIENCE).expect("a result is missing");
        (0..count).map(next).collect()
    }

    /// Publishes as a plain client does, and gives the moment at which each nap was sent.
    pub(crate) fn publish(&self, subject: &str, naps: Vec<Nap>, pace: Option<Duration>) -> Stamps {
        let (jetstream, subject) = (self.jetstream.clone(), subject.to_owned());
        self.run(async move {
            let (jetstream, subject, began) = (&jetstream, &subject, tokio::time::Instant::now());
            let sending = stream::iter((0..).zip(naps)).map(|(place, nap)| async move {
                if let Some(pace) = pace {
                    tokio::time::sleep_until(began + pace * place).await;
                }
                let (body, sent) = (serde_json::to_vec(&nap).unwrap(), Timestamp::now());
                jetstream.publish(subject.clone(), body.into()).await.unwrap().await.unwrap();
                (nap.block, sent)
            });
            sending.buffered(IN_FLIGHT).collect().await
        })
    }

    /// The moment at which each of these blocks was queued, as proofmill's history tells it.
    pub(crate) fn queued(&self, history: &'static str, naps: &[Nap]) -> Stamps {
        let (jetstream, blocks) = (self.jetstream.clone(), naps.iter().map(|nap| nap.block));
        let mut missing: std::collections::BTreeSet<_> = blocks.collect();
        self.run(async move {
            let (mut entries, mut queued) = (follow(jetstream, history).await, Stamps::new());
            while !missing.is_empty() {
                let entry = tokio::time::timeout(PATIENCE, entries.next()).await.unwrap().unwrap();
                let mut entry: serde_json::Value = serde_json::from_slice(&entry.payload).unwrap();
                let step: Option<Step> = serde_json::from_value(entry["r"]["step"].take()).unwrap();
                let wanted = step.filter(|step| missing.remove(&step.blocks.first));
                queued.extend(wanted.map(|step| (step.blocks.first, step.queued)));
            }
            queued
        })
    }

    /// Waits until anything is published to `subject`.
    pub(crate) fn overhear(&self, subject: String) {
        let client = self.jetstream.client();
        self.run(async move {
            let mut messages = client.subscribe(subject).await.unwrap();
            tokio::time::timeout(PATIENCE, messages.next()).await.expect("nothing was published")
        });
    }
}

async fn follow(jetstream: Context, stream: &str) -> impl Stream<Item = Message> + Unpin + use<> {
    let deliver_subject = jetstream.client().new_inbox();
    let config = OrderedConfig { deliver_subject, ..OrderedConfig::default() };
    let consumer = jetstream.create_consumer_on_stream(config, stream).await.unwrap();
    consumer.messages().await.unwrap().map(Result::unwrap)
}
