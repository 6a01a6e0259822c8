//! The NATS servers that a fleet runs on.

use crate::support::Server;
use crate::support::nats::NEWEST;

const SHIPPED_CONFIG: &str = include_str!("../../systemd/nats/common.conf");

#[derive(Clone, Copy)]
pub(crate) struct Backend {
    /// Whether it syncs to disk as the shipped configurations do, rather than as NATS would.
    pub syncs: bool,
    /// Whether it has three servers rather than one.
    pub clustered: bool,
}

impl Backend {
    pub(crate) const SHIPPED: Self = Self { syncs: true, clustered: false };
    pub(crate) const UNSYNCED: Self = Self { syncs: false, clustered: false };

    pub(crate) fn start(self) -> Vec<Server> {
        let shipped = SHIPPED_CONFIG.lines().find(|line| line.trim().starts_with("sync_interval"));
        let sync = if self.syncs { shipped.expect("no sync_interval is shipped") } else { "" };
        let jetstream = format!("jetstream {{ {sync} }}");
        match self.clustered {
            true => Server::cluster_with(NEWEST, &jetstream),
            false => vec![Server::with(NEWEST, &format!("{jetstream}\nhttp: '127.0.0.1:-1'"))],
        }
    }
}
