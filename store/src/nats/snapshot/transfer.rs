//! JetStream's snapshot of one stream, on its way to a file and back.

use std::path::Path;
use std::time::Duration;

use async_nats::Request;
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::error::{Error, Result};
use crate::nats::api::Api;

const CHUNK: u64 = 128 << 10;
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// An older server unpacks the whole snapshot before it answers the last chunk.
const LONGEST_UNPACKING: Duration = Duration::from_secs(3600);
/// An older server gives up if one of the stream's files is deleted before it has been read.
const TRIES: u32 = 5;

/// Gives what a restore must tell the server, and the size of the file.
pub(super) async fn download(api: &Api, stream: &str, path: &Path) -> Result<(Value, u64)> {
    for _ in 1..TRIES {
        match download_once(api, stream, path).await {
            Err(Error::Unavailable(cause)) => tracing::warn!("{cause}; trying again"),
            ended => return ended,
        }
    }
    download_once(api, stream, path).await
}

async fn download_once(api: &Api, stream: &str, path: &Path) -> Result<(Value, u64)> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::Unavailable(format!("the snapshot of {stream} failed: {cause}"))
    };
    let (inbox, mut reconnects) = (api.client.new_inbox(), api.reconnects.clone());
    reconnects.mark_unchanged();
    let mut chunks = api.client.subscribe(inbox.clone()).await.map_err(|cause| failed(&cause))?;
    // A consumer's position would mean nothing beside records from another moment.
    let request = json!({ "deliver_subject": inbox, "no_consumers": true, "chunk_size": CHUNK });
    let answer: Value = api.call(&format!("STREAM.SNAPSHOT.{stream}"), request).await?;
    let (mut file, mut size) = (File::create(path).await.map_err(Error::local(path))?, 0);
    for number in 1u64.. {
        let chunk = timeout(LONGEST_SILENCE, chunks.next()).await.ok().flatten();
        let chunk = chunk.ok_or_else(|| failed(&"the server fell silent"))?;
        if chunk.status.is_some_and(|status| !status.is_success()) {
            return Err(failed(&chunk.description.unwrap_or_default()));
        }
        if chunk.payload.is_empty() {
            break;
        }
        file.write_all(&chunk.payload).await.map_err(Error::local(path))?;
        if let Some(reply) = chunk.reply {
            // The reply subject ends with the number of the chunk. Their sizes may differ.
            if !reply.ends_with(&format!(".{number}")) {
                return Err(failed(&"a chunk went missing"));
            }
            api.client.publish(reply, Bytes::new()).await.map_err(|cause| failed(&cause))?;
        }
        size += chunk.payload.len() as u64;
    }
    if reconnects.has_changed().unwrap_or(true) {
        return Err(failed(&"the connection broke"));
    }
    file.flush().await.map_err(Error::local(path))?;
    file.sync_all().await.map_err(Error::local(path))?;
    Ok((json!({ "config": answer["config"], "state": answer["state"] }), size))
}

pub(super) async fn upload(api: &Api, stream: &str, description: Value, path: &Path) -> Result<()> {
    #[derive(Deserialize)]
    struct Ready {
        deliver_subject: String,
    }
    let failed = |cause: &dyn std::fmt::Display| {
        Error::Unavailable(format!("NATS could not restore {stream}: {cause}"))
    };
    let mut file = File::open(path).await.map_err(Error::local(path))?;
    let ready: Ready = api.call(&format!("STREAM.RESTORE.{stream}"), description).await?;
    loop {
        let mut chunk = Vec::new();
        (&mut file).take(CHUNK).read_to_end(&mut chunk).await.map_err(Error::local(path))?;
        let is_end = chunk.is_empty();
        let limit = if is_end { LONGEST_UNPACKING } else { LONGEST_SILENCE };
        let request = Request::new().payload(chunk.into()).timeout(Some(limit));
        let reply = api.client.send_request(ready.deliver_subject.clone(), request).await;
        let reply = reply.map_err(|cause| failed(&cause))?.payload;
        let answer: Value = serde_json::from_slice(&reply).unwrap_or_default();
        match (answer["error"]["description"].as_str(), is_end) {
            (Some(refusal), _) => return Err(failed(&refusal)),
            (None, true) if answer["config"].is_object() => return Ok(()),
            (None, false) if reply.is_empty() => {}
            (None, _) => return Err(failed(&String::from_utf8_lossy(&reply))),
        }
    }
}
