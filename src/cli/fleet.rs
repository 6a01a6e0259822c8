//! Reaching a fleet's ledger.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

use proofmill_ledger::store::{NatsOptions, NatsPipeline, Producer};
use proofmill_ledger::{Error, Ledger, Opening, declare_open};
use proofmill_pipeline::file::{Pipeline, check_queue_name};
use tokio::time::Instant;

use super::FleetArgs;
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::{Build, load, push0};

const PASS_A_FILE: &str = "name the pipeline file with --pipeline or PROOFMILL_PIPELINE";
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

impl FleetArgs {
    /// The pipeline file, for a command that needs one.
    pub(crate) fn load(&self, build: &Build) -> Result<Arc<Pipeline>> {
        let file = self.pipeline.as_ref().ok_or_else(|| Failure::usage(PASS_A_FILE))?;
        load::pipeline(file, build)
    }

    /// The pipeline file, or else the pipeline that has none, without asking what is on record.
    pub(crate) fn load_or_empty(&self, build: &Build) -> Result<Arc<Pipeline>> {
        if self.pipeline.is_some() { self.load(build) } else { self.empty() }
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
        let looking = async {
            let empty = self.empty()?;
            let nats = self.locate(&empty, true).await?;
            if queue.is_some() && !nats.exists().await.map_err(Failure::usage)? {
                return Ok(None);
            }
            look(&nats, empty).await.map(Some)
        };
        let Some(ledger) = looking
            .await
            .map_err(|(Failure::Usage(cause) | Failure::Work(cause))| refusal(&cause))?
        else {
            return self.empty();
        };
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
        let store = self.locate(&pipeline, false).await?.open().await.map_err(Failure::usage)?;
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

    /// Connects, for a command that acts on what is stored. The pipeline must exist.
    pub(crate) async fn open(&self, build: &Build) -> Result<Ledger> {
        self.connect(self.describe_existing(build).await?, Vec::new()).await
    }

    /// As [`Self::describe`], for a command that must not create the pipeline.
    pub(crate) async fn describe_existing(&self, build: &Build) -> Result<Arc<Pipeline>> {
        let pipeline = self.describe(build, None).await?;
        let nats = self.locate(&pipeline, false).await?;
        if !nats.exists().await.map_err(Failure::usage)? {
            return Err(Failure::usage(nats.describe_absence().await?));
        }
        Ok(pipeline)
    }

    /// Connects, for a command that only looks. It writes nothing, so the pipeline must exist.
    pub(crate) async fn look(&self, build: &Build) -> Result<Ledger> {
        self.look_at(self.describe(build, None).await?).await
    }

    /// As [`Self::look`], for a command that has the pipeline already.
    pub(crate) async fn look_at(&self, pipeline: Arc<Pipeline>) -> Result<Ledger> {
        look(&self.locate(&pipeline, true).await?, pipeline).await
    }

    /// As [`Self::look_at`], but waits for the pipeline to be created. Gives `None` at `deadline`.
    pub(crate) async fn wait_to_look_at(
        &self,
        pipeline: Arc<Pipeline>,
        deadline: Option<Instant>,
    ) -> Result<Option<Ledger>> {
        let (nats, mut told) = (self.locate(&pipeline, true).await?, false);
        loop {
            match nats.exists().await {
                Ok(true) => return look(&nats, pipeline).await.map(Some),
                Ok(false) if !told => {
                    say(format_args!("waiting: {}", nats.describe_absence().await?));
                    told = true;
                }
                Ok(false) => {}
                Err(error @ Error::Unavailable(_)) if told => tracing::warn!("waiting: {error}"),
                Err(error) => return Err(Failure::usage(error)),
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Ok(None);
            }
            tokio::time::sleep(BETWEEN_LOOKS).await;
        }
    }

    /// Connects to where the pipeline's streams are, or would be.
    pub(crate) async fn locate(&self, pipeline: &Pipeline, looks: bool) -> Result<NatsPipeline> {
        let options = NatsOptions { looks, ..self.options()? };
        NatsPipeline::connect(&options, self.domain(), pipeline).await.map_err(Failure::usage)
    }

    /// Connects to the entry subjects alone.
    pub(crate) async fn producer(&self, pipeline: &Pipeline) -> Result<Producer> {
        Producer::connect_in(&self.options()?, self.domain(), pipeline)
            .await
            .map_err(Failure::usage)
    }

    /// The pipeline that has no file, with nothing in it.
    pub(crate) fn empty(&self) -> Result<Arc<Pipeline>> {
        push0::pipeline(&self.open_name(), Path::new("/"), &[]).map(Arc::new)
    }

    /// The files that no prover may read.
    pub(crate) fn secret_files(&self) -> Vec<PathBuf> {
        self.access.secret_files()
    }

    fn domain(&self) -> Option<&str> {
        self.nats_domain.as_deref().filter(|domain| !domain.is_empty())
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

async fn look(nats: &NatsPipeline, pipeline: Arc<Pipeline>) -> Result<Ledger> {
    let store = nats.open().await.map_err(Failure::usage)?;
    let opening = Opening { looks: true, ..Opening::default() };
    Ok(Ledger::open(Arc::new(store), pipeline, opening).await?)
}
