//! The block source: it follows an Ethereum JSON-RPC endpoint, and feeds a queue.
//!
//! Each block is one compare-and-set on the source's record, which moves its position and holds
//! the task. A reorg becomes a cancel, and the position steps back on seeing one, whoever made it.

mod endpoint;
mod error;
mod follower;
mod position;
mod reply;
mod rpc;

pub use endpoint::Endpoint;
pub use error::Error;
pub use follower::{Payload, Source, forget};
pub use rpc::BlockId;
