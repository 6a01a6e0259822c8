//! What an Ethereum node answers.

use proofmill_pipeline::json::block_of;
use serde_json::Value;

use super::reply::{self, Block, RpcFailure};

/// A block is taken only from a successful reply that holds it, and is passed on as it came.
pub fn check(body: &[u8]) -> bool {
    for status in [301, 401, 429, 503] {
        assert!(!matches!(reply::result(status, body), Ok(Some(_))));
    }
    let block = match reply::result(200, body) {
        Ok(Some(result)) => reply::block(result),
        Ok(None) => return false,
        Err(RpcFailure::Transient(why) | RpcFailure::Suspect(why) | RpcFailure::Lasting(why)) => {
            Err(why)
        }
    };
    let block = block.inspect_err(|why| assert!(!why.is_empty()));
    let Ok(Block { number, hash, parent, json }) = block else { return false };
    assert_eq!(block_of(&json, Some("number")).ok(), Some(number));
    assert!(!json.contains(['\n', '\r']));
    for hash in [&hash, &parent] {
        let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        assert!(hash.len() == 66 && hash.bytes().skip(2).all(is_digit), "{hash:?}");
    }
    if let Ok(reply) = serde_json::from_slice::<Value>(body) {
        assert!(reply["error"].is_null());
        assert_eq!(serde_json::from_str::<Value>(&json).ok().as_ref(), Some(&reply["result"]));
        let field = |name| reply["result"][name].as_str().map(str::to_ascii_lowercase);
        assert_eq!((field("hash"), field("parentHash")), (Some(hash), Some(parent)));
    }
    true
}
