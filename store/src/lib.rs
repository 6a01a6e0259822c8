//! Compare-and-set records, on NATS JetStream or in one file.
//!
//! A [`Store`] makes one try at an operation on bytes. [`Records`] adds types, retries, quarantine and
//! the check for a rollback. A [`WatchCache`] keeps what a watch shows. Nothing here knows what a
//! record means.

mod bus;
mod cache;
mod compat;
mod embedded;
mod entry;
mod envelope;
mod error;
pub mod format;
mod guard;
mod key;
mod label;
mod nats;
mod nats_store;
mod quarantine;
mod record;
mod records;
mod retry;
mod rollback;
mod store;

pub use bus::{Bus, Inbox};
pub use cache::{WatchCache, scan};
pub use embedded::EmbeddedStore;
pub use entry::{APPEND_MEMORY, Entry, Event, LogEntry, LogReader, Revision, Watch};
pub use envelope::{FORMAT, decode, encode};
pub use error::{Error, Result};
pub use key::{Filter, Key, Kind, NONE};
pub use nats::{
    HistoryStream, IngressMessage, IngressStream, Limit, Login, NatsOptions, NatsPipeline,
    Publisher, Snapshots, StreamUsage, Tls,
};
pub use nats_store::NatsStore;
pub use quarantine::{Quarantine, Unreadable};
pub use record::{Record, Versioned};
pub use records::{IN_FLIGHT, Records};
pub use retry::Backoff;
pub use rollback::Landmark;
pub use store::Store;
