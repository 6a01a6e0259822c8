//! What the shipped permissions keep a producer and a reader from having the server do.

use async_nats::Client;
use futures_util::StreamExt;
use serde_json::{Value, json};

use crate::site::{PRODUCER, READER, Site, WORKER};
use crate::support::nats::{NEWEST, OLDEST};

const ENTRY: &str = "proofmill.p.in.blocks";
const GUARDED: [&str; 4] = [
    "proofmill.p.out.proofs",
    "proofmill.p.cancelled",
    "proofmill.p.rec.task.prove.cpu.0",
    "proofmill.p.blob.0.0",
];
const CREATE_CONSUMER: &str = "$JS.API.CONSUMER.CREATE.proofmill_p_in";

pub(crate) async fn ask(client: &Client, subject: &str, body: Value) -> Value {
    let reply = client.request(subject.to_owned(), body.to_string().into()).await.unwrap();
    let answer: Value = serde_json::from_slice(&reply.payload).unwrap();
    assert!(answer["error"].is_null(), "{answer}");
    answer
}

/// The last sequence and the count of messages, in each stream of these.
async fn states(client: &Client, streams: &[&str]) -> Vec<[Value; 2]> {
    let mut states = Vec::new();
    for stream in streams {
        let info =
            ask(client, &format!("$JS.API.STREAM.INFO.proofmill_p_{stream}"), json!({})).await;
        states.push(["last_seq", "messages"].map(|field| info["state"][field].clone()));
    }
    states
}

/// A site with records, and a task that waits on its entry subject. Nothing runs in it.
async fn quiet_site(version: &str) -> (Site, Client) {
    let site = Site::with_roles(version, "");
    site.run("submit", &WORKER, "1").success();
    site.run("submit --as-producer", &PRODUCER, "2").success();
    let worker = site.client(WORKER).await;
    (site, worker)
}

/// Sends `body` straight to each target, and then to `allowed` with the target as its reply subject.
async fn aim(client: &Client, allowed: &str, body: &Value, targets: &[&str]) {
    for target in targets.iter().map(|&target| target.to_owned()) {
        client.publish(target.clone(), "".into()).await.unwrap();
        let body = body.to_string();
        client.publish_with_reply(allowed.to_owned(), target, body.into()).await.unwrap();
    }
    // The server answers these in order.
    ask(client, allowed, body.clone()).await;
}

#[tokio::test]
async fn a_producer_cannot_forge_a_result_a_record_or_a_blob() {
    for version in [NEWEST, OLDEST] {
        let (site, worker) = quiet_site(version).await;
        let before = states(&worker, &["rec", "blob", "out"]).await;
        let targets = [&GUARDED[..], &["$JS.API.STREAM.PURGE.proofmill_p_rec"]].concat();
        aim(&site.client(PRODUCER).await, ENTRY, &json!(3), &targets).await;
        assert_eq!(states(&worker, &["rec", "blob", "out"]).await, before);

        // The same from within the streams' account does write, which is why the roles have their own.
        worker.publish_with_reply(ENTRY, GUARDED[0], "3".into()).await.unwrap();
        let began = std::time::Instant::now();
        while states(&worker, &["out"]).await == before[2..] {
            assert!(began.elapsed() < crate::support::process::PATIENCE);
        }
    }
}

#[tokio::test]
async fn a_reader_cannot_write_anything() {
    for version in [NEWEST, OLDEST] {
        let (site, worker) = quiet_site(version).await;
        let (reader, all) = (site.client(READER).await, ["rec", "blob", "out", "in"]);
        let before = states(&worker, &all).await;
        let calls =
            ["PURGE", "DELETE"].map(|verb| format!("$JS.API.STREAM.{verb}.proofmill_p_rec"));
        let targets = [&GUARDED[..], &[ENTRY, &calls[0], &calls[1]]].concat();
        aim(&reader, "$JS.API.STREAM.MSG.GET.proofmill_p_in", &json!({ "seq": 1 }), &targets).await;

        let config = json!({ "durable_name": "pull", "ack_policy": "explicit" });
        ask(
            &reader,
            &format!("{CREATE_CONSUMER}.pull"),
            json!({ "stream_name": "proofmill_p_in", "config": config }),
        )
        .await;
        let next = "$JS.API.CONSUMER.MSG.NEXT.proofmill_p_in.pull";
        let mut inbox = reader.subscribe("_READER.pull").await.unwrap();
        reader.publish_with_reply(next, "_READER.pull", "1".into()).await.unwrap();
        let pulled = inbox.next().await.unwrap().reply.unwrap();
        for target in GUARDED {
            // Each refusal has the message delivered again, to whoever pulls next.
            reader.publish_with_reply(pulled.clone(), target, "-NAK".into()).await.unwrap();
            reader.publish_with_reply(next, target, "1".into()).await.unwrap();
        }
        reader.request(pulled, "+TERM".into()).await.unwrap();

        let push_to = |subject: &str| {
            let config = json!({ "deliver_subject": subject, "ack_policy": "none" });
            json!({ "stream_name": "proofmill_p_in", "config": config })
        };
        for target in GUARDED.iter().copied().chain(calls.iter().map(String::as_str)) {
            let consumer = ask(&reader, CREATE_CONSUMER, push_to(target)).await;
            assert!(consumer["push_bound"].is_null(), "it delivers to {target}: {consumer}");
        }
        let mut own = reader.subscribe("_READER.own").await.unwrap();
        let consumer = ask(&reader, CREATE_CONSUMER, push_to("_READER.own")).await;
        assert_eq!(consumer["push_bound"], true);
        assert_eq!(own.next().await.unwrap().payload, "2");
        assert_eq!(states(&worker, &all).await, before);
    }
}
