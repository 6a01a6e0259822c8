//! What a node's response means.

use std::{fmt, io};

use proofmill_pipeline::json::{block_of, compact};
use serde::Deserialize;
use serde_json::value::RawValue;

/// No block has been finalized yet.
const UNKNOWN_BLOCK: i64 = -39001;
/// The history has been pruned, the method is unknown, or its parameters are.
const HOPELESS: [i64; 3] = [4444, -32601, -32602];

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum RpcFailure {
    /// A rate limit or an outage.
    Transient(String),
    /// A wrong URL or key, unless the endpoint has answered before.
    Suspect(String),
    /// Asking again will not help.
    Lasting(String),
}

pub(crate) struct Block {
    pub number: u64,
    pub hash: String,
    pub parent: String,
    /// On one line, and otherwise as the node sent it.
    pub json: String,
}

/// The `result` of a response, or `None` if the node does not have what was asked for.
pub(crate) fn result(status: u16, body: &[u8]) -> Result<Option<&str>, RpcFailure> {
    #[derive(Deserialize)]
    struct Reply<'a> {
        #[serde(rename = "jsonrpc")]
        _version: &'a str,
        #[serde(borrow)]
        result: Option<&'a RawValue>,
        error: Option<Refusal>,
    }
    #[derive(Deserialize)]
    struct Refusal {
        code: i64,
        message: String,
    }
    let reply = serde_json::from_slice::<Reply>(body);
    let refusal = reply.as_ref().ok().and_then(|reply| reply.error.as_ref());
    let said = refusal.map(|Refusal { code, message }| format!("error {code}: {message}"));
    let http = || {
        format!("HTTP {status}{}", said.as_ref().map_or(String::new(), |said| format!(", {said}")))
    };
    match (status, refusal.map(|refusal| refusal.code)) {
        (_, Some(UNKNOWN_BLOCK)) => Ok(None),
        (408 | 429 | 500.., _) => Err(RpcFailure::Transient(http())),
        (_, Some(code)) if HOPELESS.contains(&code) => {
            Err(RpcFailure::Lasting(said.unwrap_or_default()))
        }
        (300.., _) => Err(RpcFailure::Suspect(http())),
        // Providers do not agree on a code for their limits.
        (_, Some(_)) => Err(RpcFailure::Transient(said.unwrap_or_default())),
        (_, None) => match reply {
            // serde would take an array for a struct.
            Ok(_) if !body.trim_ascii_start().starts_with(b"{") => {
                Err(not_json_rpc(&"it is an array"))
            }
            Ok(Reply { result: None, .. }) => Ok(None),
            Ok(Reply { result: Some(result), .. }) => {
                // serde has passed over it with no limit on its nesting.
                compact(result.get().as_bytes(), io::sink())
                    .map_err(|cause| not_json_rpc(&cause))?;
                Ok(Some(result.get()))
            }
            Err(cause) => Err(not_json_rpc(&cause)),
        },
    }
}

fn not_json_rpc(cause: &dyn fmt::Display) -> RpcFailure {
    RpcFailure::Suspect(format!("the reply cannot be read as JSON-RPC: {cause}"))
}

pub(crate) fn block(json: &str) -> Result<Block, String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Links {
        hash: String,
        parent_hash: String,
    }
    let unfit = |cause| format!("the reply is not a block: {cause}");
    let links: Links = serde_json::from_str(json).map_err(|cause| unfit(cause.to_string()))?;
    let number = block_of(json, Some("number")).map_err(|cause| unfit(cause.to_string()))?;
    let hash = |hash: String| match hash.strip_prefix("0x") {
        Some(digits) if digits.len() == 64 && digits.bytes().all(|it| it.is_ascii_hexdigit()) => {
            Ok(hash.to_ascii_lowercase())
        }
        _ => Err(unfit("a hash in it is not 32 bytes".to_owned())),
    };
    let (hash, parent, mut line) = (hash(links.hash)?, hash(links.parent_hash)?, Vec::new());
    line.try_reserve_exact(json.len())
        .map_err(|_| "there is no memory for the block".to_owned())?;
    compact(json.as_bytes(), &mut line).map_err(|cause| unfit(cause.to_string()))?;
    let json = String::from_utf8(line).map_err(|cause| unfit(cause.to_string()))?;
    Ok(Block { number, hash, parent, json })
}
