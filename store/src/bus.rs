//! Messages between processes that are not stored, and so may be lost, late or out of order.

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use proofmill_pipeline::task::Id;

use crate::error::Result;

/// What is sent to one address. An error ends it.
pub type Inbox = BoxStream<'static, Result<Bytes>>;

/// Carries messages among the processes of one pipeline.
#[async_trait]
pub trait Bus: Send + Sync {
    /// Gives what is sent to `address` from now on. A denial of the bus leaves the store usable.
    async fn listen(&self, address: Id) -> Result<Inbox>;

    /// Sends a message without waiting. One that cannot leave at once is lost.
    fn send(&self, address: Id, message: Bytes) -> Result<()>;
}
