//! The routes, the settings and the cancels, as a watch shows them.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, future};
use proofmill_pipeline::file::Delivery;
use proofmill_pipeline::task::Forks;
use proofmill_store::{Entry, Filter, Kind, Record, Records, Result, Store, WatchCache, encode};
use serde::{Deserialize, Serialize};

use super::DeliverySettings;
use crate::{Cancel, RoutingTable};

/// Marks a pipeline that no one file describes.
#[derive(Serialize, Deserialize)]
pub(crate) struct OpenMarker;

impl Record for OpenMarker {
    const KIND: Kind = Kind::Open;
}

/// Makes the pipeline in `store` an open one, for good. It comes before the ledger is opened.
pub async fn mark_open(store: &dyn Store) -> Result<()> {
    if store.get(&OpenMarker::sole()).await?.is_none() {
        store.put(&OpenMarker::sole(), encode(&OpenMarker), None).await?;
    }
    Ok(())
}

/// What a process has last heard.
#[derive(Clone, Debug, Default)]
pub struct Topology {
    /// Who reads which queue.
    pub table: RoutingTable,
    /// The cancels so far.
    pub forks: Forks,
    pub(super) delivery: Option<Delivery>,
    open: bool,
}

impl Topology {
    /// Whether no one file describes the pipeline, so that any queue may yet get a reader.
    pub fn is_open(&self) -> bool {
        self.open
    }

    /// Yields each complete topology. Half a replay would make queues look like result queues.
    pub(super) fn follow(records: &Records) -> BoxStream<'static, Result<Arc<Self>>> {
        let kinds = [RoutingTable::KIND, Cancel::KIND, OpenMarker::KIND, DeliverySettings::KIND];
        let (mut topology, mut cache) = (Self::default(), WatchCache::<()>::default());
        let events = records.watch(kinds.map(Filter::all).to_vec());
        let complete = events.map(move |event| {
            // Nothing is ever taken out: a replay may miss a record that is being rewritten.
            cache.apply(&event?, |entry| topology.observe(entry).map(|()| None))?;
            Ok(cache.is_caught_up().then(|| Arc::new(topology.clone())))
        });
        complete.try_filter_map(future::ok).boxed()
    }

    fn observe(&mut self, entry: &Entry) -> Result<()> {
        match entry.key.kind {
            RoutingTable::KIND => self.table = entry.decode()?,
            OpenMarker::KIND => self.open = true,
            Cancel::KIND => {
                let cancel: Cancel = entry.decode()?;
                self.forks.begin(cancel.fork, cancel.from);
            }
            _ if entry.key == DeliverySettings::key() => {
                self.delivery = Some(entry.decode::<DeliverySettings>()?.in_force);
            }
            _ => {}
        }
        Ok(())
    }
}
