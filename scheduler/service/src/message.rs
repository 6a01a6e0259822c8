//! What travels on the bus.

use proofmill_pipeline::task::Id;
use proofmill_scheduler::protocol::{Orders, Report};
use serde::{Deserialize, Serialize};

/// Processes are addressed by their incarnations.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Message {
    Report(Box<Report>),
    Orders {
        from: Id,
        orders: Orders,
    },
    /// Asks a scheduler that has had nothing to say whether it can be reached.
    Ping {
        from: Id,
    },
    Pong {
        from: Id,
    },
}
