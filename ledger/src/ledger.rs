//! Opening a pipeline's store, and putting the parts together.

use std::sync::Arc;

use proofmill_artifacts::Blobs;
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Task;
use proofmill_store::{Quarantine, Records, Result, Store, format};
use tokio_util::task::AbortOnDropHandle;

use crate::results::StoredResult;
use crate::routing::{DeliverySettings, OpenMarker};
use crate::tasks::{DoneMarker, Retained};
use crate::{
    Backpressure, Cancel, Commits, FleetConfig, HistoryLog, InputRange, OpenOptions, Rejected,
    Rejects, ResultLog, RetainedMessages, Routing, RoutingTable, Tasks, rollback,
};

/// The parts of one pipeline's stored state. Clones share them.
#[derive(Clone)]
pub struct Ledger {
    /// Every record, by its key.
    pub records: Records,
    /// Large payloads and attachments.
    pub blobs: Blobs,
    /// The routes, the fleet's settings and the cancels.
    pub routing: Arc<Routing>,
    /// Changes the routes and the settings.
    pub config: Arc<FleetConfig>,
    /// Tasks and collector inputs.
    pub tasks: Arc<Tasks>,
    /// Sends outputs on.
    pub commits: Arc<Commits>,
    /// Messages that nothing will process.
    pub rejects: Arc<Rejects>,
    /// Messages for readers that are yet to join.
    pub retained: Arc<RetainedMessages>,
    /// What has left the pipeline.
    pub results: Arc<ResultLog>,
    /// What has happened, for operators.
    pub history: HistoryLog,
    pipeline: Arc<Pipeline>,
    _quarantining: Option<Arc<AbortOnDropHandle<()>>>,
}

impl Ledger {
    /// Checks that `store` is this pipeline's and readable, and records who reads which queue.
    pub async fn connect(
        store: Arc<dyn Store>,
        file: Arc<Pipeline>,
        options: OpenOptions,
    ) -> Result<Self> {
        let (records, quarantined) = Records::new(store, options.seed, Cancel::landmark);
        register_types(records.quarantine());
        let blobs = Blobs::new(records.clone());
        let routing = Arc::new(Routing::new(records.clone(), file.delivery));
        let config = Arc::new(FleetConfig { records: records.clone(), file: file.clone() });
        let tasks = Arc::new(Tasks {
            records: records.clone(),
            blobs: blobs.clone(),
            routing: routing.clone(),
        });
        let results = Arc::new(ResultLog {
            records: records.clone(),
            blobs: blobs.clone(),
            routing: routing.clone(),
        });
        let rejects = Arc::new(Rejects(tasks.clone()));
        let retained = Arc::new(RetainedMessages(tasks.clone()));
        // Before any write: a damaged record keeps its successor out until it has been moved.
        let quarantine =
            || AbortOnDropHandle::new(tokio::spawn(rejects.clone().take_in(quarantined)));
        let quarantining = (!options.read_only).then(quarantine).map(Arc::new);

        format::check_label(&records, &file.name, options.read_only).await?;
        if !options.read_only {
            config.offer(&options).await?;
        }
        routing.start().await?;
        if !options.read_only {
            rollback::reconcile_cancels(&records, &routing).await?;
        }
        Ok(Self {
            commits: Arc::new(Commits {
                tasks: tasks.clone(),
                retained: retained.clone(),
                results: results.clone(),
            }),
            history: HistoryLog(records.clone()),
            pipeline: Arc::new(Pipeline { delivery: routing.delivery(), ..Pipeline::clone(&file) }),
            _quarantining: quarantining,
            records,
            blobs,
            routing,
            config,
            tasks,
            rejects,
            retained,
            results,
        })
    }

    /// The pipeline as this process's file gives it, but with the fleet's `[delivery]` as it was
    /// when the ledger was opened.
    pub fn pipeline(&self) -> &Arc<Pipeline> {
        &self.pipeline
    }
}

fn register_types(quarantine: &Quarantine) {
    Tasks::unfinished().into_iter().for_each(|filter| quarantine.register_as::<Task>(filter));
    quarantine.register::<DoneMarker>();
    quarantine.register::<Rejected>();
    quarantine.register::<Retained>();
    quarantine.register::<StoredResult>();
    quarantine.register::<RoutingTable>();
    quarantine.register::<OpenMarker>();
    quarantine.register::<DeliverySettings>();
    quarantine.register::<Cancel>();
    quarantine.register::<Backpressure>();
    quarantine.register::<InputRange>();
}
