//! The flags that several commands share.

mod access;
mod fleet;
mod host;
mod metrics;
mod names;

pub(crate) use self::fleet::{FleetArgs, Intent};
pub(crate) use self::host::{GpuArgs, HostArgs};
pub(crate) use self::metrics::MetricsArgs;
pub(crate) use self::names::{member_name, plain_name};
