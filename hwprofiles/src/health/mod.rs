//! Watching GPUs, quarantining the bad ones, and bringing them back.

mod device_map;
mod evaluator;
mod monitor;
mod policy;
mod quarantine;
mod readings;
mod watcher;

use serde::{Deserialize, Serialize};

use crate::Gpu;
pub use monitor::Monitor;
pub use policy::HealthPolicy;
pub use readings::{Reading, Readings};

/// What may be asked of a GPU.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    /// It takes tasks.
    #[default]
    Well,
    /// It is under suspicion, for this reason: it takes no new task, and running ones carry on.
    Paused(String),
    /// It is quarantined, for this reason: its tasks go back with no attempt used.
    SetAside(String),
}

/// A change that the [`Monitor`] has seen. Every GPU is healthy until an event says otherwise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The GPU is now [`Health::SetAside`]. It is sent again if a worse reason turns up.
    SetAside {
        /// The GPU.
        uuid: String,
        /// The fault, for an operator to read.
        reason: String,
    },
    /// The GPU is now [`Health::Paused`]. `Recovered` or `SetAside` follows.
    Paused {
        /// The GPU.
        uuid: String,
        /// The suspicion, for an operator to read.
        reason: String,
    },
    /// The GPU is healthy again.
    Recovered {
        /// The GPU.
        uuid: String,
    },
    /// A program on the GPU made an error of its own. The GPU stays in use.
    ///
    /// The driver does not say which program, and it may be foreign or a neighbour on a shared
    /// card. So this explains a prover's failure, and is no reason to stop one that still runs.
    ApplicationXid {
        /// The GPU.
        uuid: String,
        /// The driver's number for the error.
        xid: u64,
    },
    /// A GPU that discovery did not offer has proved healthy: its card was
    /// [unusable](crate::Unusable) then, or it is a new MIG slice.
    Found {
        /// The GPU, which is watched from here on.
        gpu: Gpu,
    },
}
