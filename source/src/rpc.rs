//! The two calls that a source makes, repeated until the node answers.

use std::fmt;
use std::time::Duration;

use proofmill_pipeline::file::format_size;
use proofmill_pipeline::json::block_of;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::endpoint::Endpoint;
use crate::error::{Error, Result};
use crate::reply::{self, Block, RpcFailure};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A mistaken `Retry-After` must not halt a chain for a day.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

/// A block, as the execution API names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockId {
    /// By its number.
    Number(u64),
    /// The head of the chain.
    Latest,
    /// The newest that is safe from reorgs under an honest majority.
    Safe,
    /// The newest that is final.
    Finalized,
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(f, "{number:#x}"),
            Self::Latest => f.write_str("latest"),
            Self::Safe => f.write_str("safe"),
            Self::Finalized => f.write_str("finalized"),
        }
    }
}

pub(crate) struct Rpc {
    endpoint: Endpoint,
    has_answered: bool,
    missed: Option<Instant>,
}

impl Rpc {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, has_answered: false, missed: None }
    }

    pub(crate) async fn chain_id(&mut self) -> Result<u64> {
        let read = |result: Option<&str>| {
            let id = result.and_then(|id| block_of(id, None).ok());
            id.ok_or("the reply is not a chain id".to_owned())
        };
        self.call("eth_chainId", json!([]), read).await
    }

    /// `None` if the node has no such block. A `whole` one holds its transactions.
    pub(crate) async fn block(&mut self, id: BlockId, whole: bool) -> Result<Option<Block>> {
        let read = |result: Option<&str>| match (result.map(reply::block).transpose()?, id) {
            (Some(block), BlockId::Number(asked)) if block.number != asked => {
                Err(format!("the reply is block {}", block.number))
            }
            (block, _) => Ok(block),
        };
        let block = self.call("eth_getBlockByNumber", json!([id.to_string(), whole]), read).await?;
        if block.is_none() && self.missed.is_none_or(|last| last.elapsed() > BETWEEN_WARNINGS) {
            self.missed = Some(Instant::now());
            tracing::warn!("waiting: {} does not have the block {id}", self.endpoint);
        }
        Ok(block)
    }

    async fn call<T>(
        &mut self,
        method: &str,
        params: Value,
        read: impl Fn(Option<&str>) -> std::result::Result<T, String>,
    ) -> Result<T> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut pause = FIRST_PAUSE;
        loop {
            let (endpoint, request) = (self.endpoint.clone(), request.to_string());
            let response = tokio::task::spawn_blocking(move || endpoint.post(&request)).await;
            let response = response.map_err(|panic| Error::Unusable(panic.to_string()))?;
            let answer = response.as_ref().map_err(failure).and_then(|response| {
                read(reply::result(response.status, &response.body)?).map_err(RpcFailure::Suspect)
            });
            let failed = |cause: &str| {
                format!("{method}{params} at {}: {}", self.endpoint, self.endpoint.redact(cause))
            };
            let cause = match answer {
                Ok(answer) => {
                    self.has_answered = true;
                    return Ok(answer);
                }
                Err(RpcFailure::Transient(cause)) => cause,
                Err(RpcFailure::Suspect(cause)) if self.has_answered => cause,
                Err(RpcFailure::Suspect(cause) | RpcFailure::Lasting(cause)) => {
                    return Err(Error::Unusable(failed(&cause)));
                }
            };
            let asked = response.ok().and_then(|response| response.retry_after).unwrap_or_default();
            let wait = pause.max(asked.min(LONGEST_RETRY_AFTER));
            tracing::warn!("{}; trying again in {wait:?}", failed(&cause));
            sleep(wait).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

fn failure(error: &ureq::Error) -> RpcFailure {
    // A certificate that is not trusted shows as invalid data.
    match error {
        ureq::Error::Io(cause) if cause.kind() != std::io::ErrorKind::InvalidData => {
            RpcFailure::Transient(cause.to_string())
        }
        ureq::Error::Timeout(_) | ureq::Error::HostNotFound | ureq::Error::ConnectionFailed => {
            RpcFailure::Transient(error.to_string())
        }
        ureq::Error::BodyExceedsLimit(limit) => {
            RpcFailure::Suspect(format!("the reply is larger than {}", format_size(*limit)))
        }
        _ => RpcFailure::Suspect(error.to_string()),
    }
}
