//! GPU discovery, health and hardware classes for proofmill.
//!
//! [`discover`] lists a host's hardware, [`fits`] and [`shortfall`] match it against classes, and a
//! [`Monitor`] watches it. Nothing here knows of tasks or of the store.

mod compat;
mod discover;
mod fit;
mod gpu;
mod health;
mod host;
mod inventory;
mod nvml;
mod rows;
mod shipped;

pub use compat::*;
pub use discover::{DiscoverError, discover};
pub use fit::{Shortfall, fits, shortfall};
pub use gpu::{BadExclusion, Exclusion, Gpu};
pub use health::{Event, Health, HealthPolicy, Monitor, Reading, Readings};
pub use host::usable_memory;
pub use inventory::{CardInfo, Inventory, Unusable};
pub use nvml::{DriverError, Sensors};
pub use rows::Row;
pub use shipped::shipped;
