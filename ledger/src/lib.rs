//! The stored records of proofmill, on NATS JetStream or an embedded store.
//!
//! A [`store::Store`] offers compare-and-set on single records. The [`Ledger`] builds every larger
//! step from that, so that a process may die between any two writes and another can finish the step.

mod backoff;
pub mod backup;
mod blob;
mod cancel;
mod delivery;
mod error;
pub mod fleet;
pub mod format;
mod guard;
mod handoff;
mod inlet;
mod intake;
mod key;
mod ledger;
mod letter;
mod loader;
mod prefix;
mod pressure;
mod quarantine;
mod record;
mod rejected;
mod results;
mod retained;
pub mod rollback;
mod rules;
mod scan;
pub mod store;
mod submit;
mod tasks;
mod topology;
mod trail;
mod wiring;

pub use blob::{Content, Owner};
pub use cancel::{Cancel, Cancelled};
pub use error::{Error, Result};
pub use handoff::Freshness;
pub use inlet::Inlet;
pub use key::{Filter, Key, Kind, NONE};
pub use ledger::{Ledger, Opening, Versioned};
pub use letter::check_class;
pub use loader::Loader;
pub use prefix::tasks_with_prefix;
pub use pressure::{Gauge, Pressure};
pub use quarantine::Quarantine;
pub use record::{FORMAT, decode, encode};
pub use rejected::Rejected;
pub use results::{Outcome, Released};
pub use retained::declare_open;
pub use scan::scan;
pub use submit::{Extent, Submission, Submitted};
pub use tasks::Ending;
pub use topology::{Reader, Route, Topology};
pub use trail::{Glimpse, Subject, Trail};
pub use wiring::{Dissent, Wiring};

/// How many requests one step keeps in flight.
const IN_FLIGHT: usize = 64;
