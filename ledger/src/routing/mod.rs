//! Who reads which queue, under which settings, and which blocks are cancelled: what every writer must know.

mod cancel;
mod delivery;
mod route;
mod service;
mod table;
mod topology;

pub use self::cancel::Cancel;
pub(crate) use self::delivery::{Authority, DeliverySettings, delivery_drift};
pub use self::route::{Reader, Route};
pub use self::service::Routing;
pub use self::table::{ConfigDrift, RoutingTable};
pub(crate) use self::topology::OpenMarker;
pub use self::topology::{Topology, mark_open};
