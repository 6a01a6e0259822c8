//! A pipeline's streams on NATS JetStream.

mod access;
mod account;
pub(crate) mod api;
pub(crate) mod bus;
mod connect;
mod consumer;
mod create;
mod denial;
pub(crate) mod feed;
mod history;
mod ingress;
pub(crate) mod leaf;
mod pipeline;
pub(crate) mod placement;
mod publisher;
mod snapshot;
pub(crate) mod streams;

pub use self::access::{Login, Tls};
pub use self::account::Limit;
pub use self::connect::NatsOptions;
pub use self::history::HistoryStream;
pub use self::ingress::{IngressMessage, IngressStream};
pub use self::pipeline::{NatsPipeline, StreamUsage};
pub use self::publisher::Publisher;
pub use self::snapshot::Snapshots;
