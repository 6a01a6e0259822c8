//! The messages between an agent and a resident prover. `docs/provers.md` describes them.
//!
//! Each is one line of JSON. A line with a `size` is followed by that many bytes of payload.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use proofmill_pipeline::json::{self, Cause, JsonError, MAX_DEPTH};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::limits::{check_output_size, head};

pub(crate) const VERSION: u32 = 1;

/// The longest line that a worker may send, in bytes.
const MAX_LINE: usize = 64 << 10;

/// A worker's first line: it is ready, or it never will be.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub protocol: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// A task for the worker.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub task: String,
    pub block: u64,
    pub attempt: u32,
    pub traceparent: String,
    pub attachments: BTreeMap<String, PathBuf>,
    pub attach_to: PathBuf,
    pub size: u64,
}

/// The answer to a [`Request`], with either a `size` or an `error`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reply {
    /// Repeats the request's, so that a stray reply cannot pass for the next task's proof.
    pub task: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The task should not be tried again.
    #[serde(default)]
    pub permanent: bool,
    /// The worker should not be used again.
    #[serde(default)]
    pub retire: bool,
}

/// A [`Reply`] that keeps to the protocol.
pub(crate) struct CheckedReply<Payload = u64> {
    /// The payload, or its size while it is unread, or else the worker's error.
    pub result: Result<Payload, String>,
    pub permanent: bool,
    pub retire: bool,
}

/// Why a worker's message was not taken.
pub(crate) enum ReadError {
    /// The channel ended before the line did.
    Closed(io::Error),
    /// The worker broke the protocol, or refuses to start.
    Refused(String),
}

pub(crate) fn to_line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub(crate) async fn read_greeting(from: &mut (impl AsyncBufRead + Unpin)) -> Result<(), ReadError> {
    let Greeting { protocol, error } = read_message(from, "a greeting").await?;
    if protocol != VERSION {
        return Err(ReadError::Refused(format!("it speaks protocol {protocol}, not {VERSION}")));
    }
    error.map_or(Ok(()), |error| Err(ReadError::Refused(head(&error))))
}

/// Reads the reply for `task`, and leaves its payload unread.
pub(crate) async fn read_reply(
    from: &mut (impl AsyncBufRead + Unpin),
    task: &str,
) -> Result<CheckedReply, ReadError> {
    let reply: Reply = read_message(from, "a reply").await?;
    if reply.task != task {
        let other = quoted(reply.task.as_bytes());
        return Err(ReadError::Refused(format!("it answers task {other}")));
    }
    let result = match (reply.size, reply.error) {
        (Some(size), None) => check_output_size(size).map(|()| Ok(size)),
        (None, Some(error)) => Ok(Err(head(&error))),
        _ => Err("a reply needs either `size` or `error`".into()),
    };
    let result = result.map_err(ReadError::Refused)?;
    Ok(CheckedReply { result, permanent: reply.permanent, retire: reply.retire })
}

/// Blank lines are skipped, and count towards the limit.
async fn read_message<T: DeserializeOwned>(
    from: &mut (impl AsyncBufRead + Unpin),
    kind: &str,
) -> Result<T, ReadError> {
    let mut bounded = from.take(MAX_LINE as u64);
    let mut line = Vec::new();
    while line.trim_ascii().is_empty() {
        line.clear();
        bounded.read_until(b'\n', &mut line).await.map_err(ReadError::Closed)?;
        match (line.last(), bounded.limit()) {
            (Some(b'\n'), _) => {}
            (_, 0) => return Err(ReadError::Refused(format!("{kind} is over {MAX_LINE} bytes"))),
            _ => return Err(ReadError::Closed(io::ErrorKind::UnexpectedEof.into())),
        }
    }
    parse(&line).map_err(|error| {
        let (line, error) = (quoted(line.trim_ascii()), head(&error));
        ReadError::Refused(format!("{line} on descriptor 3 is not {kind}: {error}"))
    })
}

fn parse<T: DeserializeOwned>(line: &[u8]) -> Result<T, String> {
    // serde would skip an unknown field of any depth, and take an array for a struct.
    if line.len() > MAX_DEPTH
        && let Err(JsonError::Invalid { cause: cause @ Cause::TooDeep, .. }) =
            json::compact(line, io::sink())
    {
        return Err(cause.to_string());
    }
    if line.trim_ascii_start().starts_with(b"[") {
        return Err("expected an object".into());
    }
    serde_json::from_slice(line).map_err(|error| error.to_string())
}

fn quoted(bytes: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&bytes[..bytes.len().min(80)]))
}
