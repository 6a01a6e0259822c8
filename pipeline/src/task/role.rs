//! The two kinds of process that make up a fleet.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a member does. Collectors sort first, and so are the first choice for leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It closes barriers.
    Collector,
    /// It runs provers.
    Agent,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Collector => "collector",
            Self::Agent => "agent",
        })
    }
}
