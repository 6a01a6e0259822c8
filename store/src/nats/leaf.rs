//! Keeping a pipeline in one place, where leaf nodes join several JetStreams.
//!
//! Each JetStream has its own API, and knows nothing of the others' streams. But a message crosses
//! every link, and each stream on its subject answers it. So the records' subject tells what the
//! API cannot: whether the pipeline exists elsewhere.

use std::time::Duration;

use async_nats::header::NATS_EXPECTED_STREAM;
use async_nats::jetstream::context::RequestErrorKind;
use async_nats::{HeaderMap, ServerInfo, StatusCode};
use bytes::Bytes;
use futures_util::{StreamExt, future};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::api::{Api, broken};
use super::streams::Stream;
use crate::{Backoff, Error, Result};

/// Time for a leaf node that has just started to link up, or for an answer to cross the link.
const LINK_TIMEOUT: Duration = Duration::from_secs(3);
const BETWEEN_PROBES: Duration = Duration::from_secs(10);
/// While a stream changes its leader, two servers may answer for it.
const PROBES_TO_BE_SURE: u32 = 3;
const BETWEEN_DOUBTS: Duration = Duration::from_millis(500);

/// Fails unless a JetStream answers, if it is not the server's own that is asked.
pub(crate) async fn reach_jetstream(api: &Api, records: &Stream) -> Result<()> {
    if api.has_own_jetstream() {
        return Ok(());
    }
    let call = format!("STREAM.INFO.{}", records.name);
    let (began, mut backoff) = (Instant::now(), Backoff::default());
    while began.elapsed() < LINK_TIMEOUT {
        let answer = tokio::select! {
            denial = api.denial.heard() => return Err(denial),
            answer = api.jetstream.request::<_, _, Value>(call.clone(), &()) => answer,
        };
        match answer {
            Err(error) if error.kind() == RequestErrorKind::NoResponders => backoff.wait().await,
            // Servers that are electing a leader are silent, and are waited for.
            _ => return Ok(()),
        }
    }
    Err(Error::Unusable(match &api.domain {
        Some(domain) => format!(
            "no JetStream answers for the domain `{domain}`: check NATS_DOMAIN against the `domain` \
             in the fleet's servers' settings, and that the leaf node is linked to them"
        ),
        None => "the NATS server has no JetStream. If it is a leaf node, leave it so, and set \
                 NATS_DOMAIN to the domain of the fleet's servers. Only those need --jetstream"
            .to_owned(),
    }))
}

/// Fails if creating the records' stream could give the pipeline a second one.
pub(crate) async fn check_first(api: &Api, records: &Stream) -> Result<()> {
    if is_elsewhere(api, records).await? {
        return Err(Error::Unusable(elsewhere(api)));
    }
    if api.domain.is_none() && is_leaf(&api.client.server_info()) {
        return Err(Error::Unusable(
            "the NATS server is a leaf node with a JetStream of its own, and the pipeline may be \
             beyond its link: set NATS_DOMAIN to the domain of the servers that hold the fleet's \
             streams"
                .to_owned(),
        ));
    }
    Ok(())
}

/// Whether another JetStream than the one that is asked has the records' stream.
pub(crate) async fn is_elsewhere(api: &Api, records: &Stream) -> Result<bool> {
    // Asked in this order, a stream that is being created here does not pass for another's.
    Ok(count_streams(api, records, 1).await? > 0 && api.info(&records.name).await?.is_none())
}

pub(crate) fn elsewhere(api: &Api) -> String {
    format!(
        "the pipeline is not in {}, but beyond a leaf node's link: set NATS_DOMAIN to the domain of \
         the servers that hold it",
        api.place()
    )
}

/// Ends the use of `api` once two streams take the records, as when one was created while a link
/// was down. Either may then acknowledge a write that the other has refused.
pub(crate) async fn watch_for_split(api: Api, records: Stream) {
    let mut in_a_row = 0;
    while in_a_row < PROBES_TO_BE_SURE {
        // An outage is for the writes to report.
        let is_split = matches!(count_streams(&api, &records, 2).await, Ok(2));
        in_a_row = if is_split { in_a_row + 1 } else { 0 };
        sleep(if is_split { BETWEEN_DOUBTS } else { BETWEEN_PROBES }).await;
    }
    api.denial.raise(Error::Unusable(format!(
        "the stream {} exists on both sides of a leaf node's link: `proofmill purge` the copy that \
         is not the fleet's, and set NATS_DOMAIN on the hosts that used it",
        records.name
    )));
}

/// How many streams of this name take its subjects, up to `enough`. Each refuses the probe.
async fn count_streams(api: &Api, stream: &Stream, enough: usize) -> Result<usize> {
    let (inbox, mut headers) = (api.client.new_inbox(), HeaderMap::new());
    headers.insert(NATS_EXPECTED_STREAM, "no.stream.has.this.name");
    let answers = api.client.subscribe(inbox.clone()).await.map_err(broken)?;
    let subject = stream.subject("probe");
    (api.client.publish_with_reply_and_headers(subject, inbox, headers, Bytes::new()).await)
        .map_err(broken)?;
    let streams = answers
        .take_while(|answer| future::ready(answer.status != Some(StatusCode::NO_RESPONDERS)))
        .filter_map(|answer| future::ready(serde_json::from_slice::<Value>(&answer.payload).ok()))
        .filter(|answer| future::ready(answer["stream"] == stream.name))
        .take(enough)
        .take_until(sleep(LINK_TIMEOUT));
    tokio::select! {
        denial = api.denial.heard() => Err(denial),
        count = streams.count() => Ok(count),
    }
}

/// A leaf node outside any cluster gives its own name as its cluster's, if it has been given one.
fn is_leaf(server: &ServerInfo) -> bool {
    server.cluster.as_ref() == Some(&server.server_name) && server.connect_urls.is_empty()
}
