//! Reaching a fleet's ledger.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use proofmill_ledger::store::{NatsOptions, NatsStore, Producer};
use proofmill_ledger::{Ledger, Opening, declare_open};
use proofmill_pipeline::file::{Pipeline, check_queue_name};

use super::FleetArgs;
use crate::failure::{Failure, Result};
use crate::{Build, load, push0};

const PASS_A_FILE: &str = "name the pipeline file with --pipeline or PROOFMILL_PIPELINE";

impl FleetArgs {
    /// The pipeline file, for a command that needs one.
    pub(crate) fn load(&self, build: &Build) -> Result<Arc<Pipeline>> {
        let file = self.pipeline.as_ref().ok_or_else(|| Failure::usage(PASS_A_FILE))?;
        load::pipeline(file, build)
    }

    /// The pipeline file, or else what dispatchers and collectors without one have put on record.
    /// Only a command that names a `queue` may come before them all.
    pub(crate) async fn describe(
        &self,
        build: &Build,
        queue: Option<&str>,
    ) -> Result<Arc<Pipeline>> {
        if self.pipeline.is_some() {
            return self.load(build);
        }
        let refusal =
            |cause: &dyn Display| Failure::usage(format!("{PASS_A_FILE}. Without one: {cause}"));
        let ledger = self
            .look_at(self.empty()?)
            .await
            .map_err(|(Failure::Usage(cause) | Failure::Work(cause))| refusal(&cause))?;
        let pipeline = push0::recorded(&ledger).await?;
        if pipeline.stages.is_empty() && pipeline.collectors.is_empty() && queue.is_none() {
            return Err(refusal(&"no dispatcher or collector is on record"));
        }
        Ok(Arc::new(pipeline))
    }

    /// Whether `queue` has no reader, but may yet get one.
    pub(crate) fn awaits_reader(&self, pipeline: &Pipeline, queue: &str) -> bool {
        self.pipeline.is_none() && check_queue_name(queue).is_ok() && !pipeline.has_reader(queue)
    }

    /// The name of the pipeline that processes without a file share.
    pub(crate) fn open_name(&self) -> String {
        self.namespace.as_ref().map_or("push0".to_owned(), |name| format!("push0-{name}"))
    }

    /// Connects, for a process that serves these stages or collectors.
    pub(crate) async fn connect(
        &self,
        pipeline: Arc<Pipeline>,
        serves: Vec<String>,
    ) -> Result<Ledger> {
        let ledger = self.connect_quietly(pipeline, serves).await?;
        if !ledger.topology()?.is_open() {
            ledger.drift().await?.iter().for_each(|drift| tracing::warn!("{drift}"));
        }
        Ok(ledger)
    }

    /// As [`Self::connect`], with no warning that the file differs from what is in force.
    pub(crate) async fn connect_quietly(
        &self,
        pipeline: Arc<Pipeline>,
        serves: Vec<String>,
    ) -> Result<Ledger> {
        let options = self.options()?;
        let store = NatsStore::connect(&options, &pipeline).await.map_err(Failure::usage)?;
        if self.pipeline.is_none() {
            declare_open(&store).await?;
        }
        Ok(Ledger::open(Arc::new(store), pipeline, Opening { serves, ..Opening::default() })
            .await?)
    }

    /// Connects without a file, and puts no reader on record.
    pub(crate) async fn connect_bare(&self) -> Result<Ledger> {
        self.connect(self.empty()?, Vec::new()).await
    }

    /// Connects, for a command that serves nothing.
    pub(crate) async fn open(&self, build: &Build) -> Result<Ledger> {
        self.connect(self.describe(build, None).await?, Vec::new()).await
    }

    /// Connects, for a command that only looks. It writes nothing, bar streams that are missing.
    pub(crate) async fn look(&self, build: &Build) -> Result<Ledger> {
        self.look_at(self.describe(build, None).await?).await
    }

    /// As [`Self::look`], for a command that has the pipeline already.
    pub(crate) async fn look_at(&self, pipeline: Arc<Pipeline>) -> Result<Ledger> {
        let options = NatsOptions { looks: true, ..self.options()? };
        let store = NatsStore::connect(&options, &pipeline).await.map_err(Failure::usage)?;
        let opening = Opening { looks: true, ..Opening::default() };
        Ok(Ledger::open(Arc::new(store), pipeline, opening).await?)
    }

    /// Connects to the entry subjects alone.
    pub(crate) async fn producer(&self, pipeline: &Pipeline) -> Result<Producer> {
        Producer::connect(&self.options()?, pipeline).await.map_err(Failure::usage)
    }

    /// The pipeline that has no file, with nothing in it.
    pub(crate) fn empty(&self) -> Result<Arc<Pipeline>> {
        push0::pipeline(&self.open_name(), Path::new("/"), &[]).map(Arc::new)
    }

    /// The files that no prover may read.
    pub(crate) fn secret_files(&self) -> Vec<PathBuf> {
        self.access.secret_files()
    }

    fn options(&self) -> Result<NatsOptions> {
        static WARNING: Once = Once::new();
        if self.nats.contains('@')
            && std::env::args_os().any(|word| word.to_string_lossy().ends_with(&self.nats))
        {
            WARNING.call_once(|| {
                tracing::warn!("`ps` shows the login in --nats to every user: put it in NATS_URL");
            });
        }
        Ok(NatsOptions {
            url: self.nats.clone(),
            replicas: self.replicas.map(usize::from),
            login: self.access.login()?,
            tls: self.access.tls(),
            looks: false,
        })
    }
}
