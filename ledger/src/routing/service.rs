//! Keeping the topology up to date.

use std::sync::{Arc, OnceLock};

use futures_util::{StreamExt, TryStreamExt};
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Forks;
use proofmill_store::{Records, Result};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::{Cancel, RoutingTable, Topology};

/// The one way to read the routes, the fleet's settings and the cancels.
pub struct Routing {
    records: Records,
    /// For a fleet that has none on record.
    own_delivery: Delivery,
    current: watch::Sender<Result<Arc<Topology>>>,
    follower: OnceLock<AbortOnDropHandle<()>>,
}

impl Routing {
    pub(crate) fn new(records: Records, own_delivery: Delivery) -> Self {
        let current = watch::Sender::new(Ok(Arc::default()));
        Self { records, own_delivery, current, follower: OnceLock::new() }
    }

    /// Reads the topology, and follows it from then on. Until then it is empty.
    pub(crate) async fn start(&self) -> Result<()> {
        let (mut topologies, current) = (Topology::follow(&self.records), self.current.clone());
        _ = current.send_replace(Ok(topologies.try_next().await?.unwrap_or_default()));
        let follower = tokio::spawn(async move {
            while current.borrow().is_ok()
                && let Some(next) = topologies.next().await
            {
                _ = current.send_replace(next);
            }
        });
        _ = self.follower.set(AbortOnDropHandle::new(follower));
        Ok(())
    }

    /// The routes and the cancels, as last heard.
    pub fn topology(&self) -> Result<Arc<Topology>> {
        self.current.borrow().clone()
    }

    /// The fleet's `[delivery]`, as last heard.
    pub fn delivery(&self) -> Delivery {
        self.topology().ok().and_then(|topology| topology.delivery).unwrap_or(self.own_delivery)
    }

    /// The routes, with every change that had returned before this call.
    pub async fn latest_table(&self) -> Result<RoutingTable> {
        RoutingTable::read(&self.records).await
    }

    /// The forks, with every cancel that had returned before this call.
    pub async fn latest_forks(&self) -> Result<Forks> {
        let mut forks = self.topology()?.forks.clone();
        while let Some(next) = self.records.read::<Cancel>(&Cancel::key(forks.latest() + 1)).await?
        {
            forks.begin(next.fork, next.from);
        }
        Ok(forks)
    }

    pub(crate) async fn read_new_cancels(&self, known: &mut Vec<Cancel>) -> Result<()> {
        let heard = self.topology()?.forks.latest();
        for fork in known.last().map_or(1, |last| last.fork + 1).. {
            match self.records.read(&Cancel::key(fork)).await? {
                Some(cancel) => known.push(cancel),
                // It was quarantined.
                None if fork < heard => {}
                None => break,
            }
        }
        Ok(())
    }
}
