//! A map with an entry for each agent.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher};

use proofmill_pipeline::task::Id;

/// By incarnation. A tree would miss the cache at each level, and a random hasher would give an
/// order that no seed replays.
pub(crate) type AgentMap<V> = HashMap<Id, V, BuildHasherDefault<DefaultHasher>>;
