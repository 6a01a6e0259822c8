//! Finding a fleet's pipeline, and connecting to its ledger.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::{Arc, Once};

use proofmill_ledger::{Ledger, OpenOptions, Producer, mark_open};
use proofmill_pipeline::file::{Pipeline, check_queue_name};
use proofmill_store::{NatsOptions, NatsPipeline, NatsStore, Publisher};

use super::access::AccessArgs;
use super::names::plain_name;
use crate::build::Build;
use crate::failure::{Failure, Result};
use crate::load;
use crate::push0::{self, ReaderSettings};

const PASS_A_FILE: &str = "name the pipeline file with --pipeline or PROOFMILL_PIPELINE";

/// What a command connects for.
#[derive(PartialEq, Eq)]
pub(crate) enum Intent {
    /// To write nothing. The pipeline must exist.
    Read,
    /// To submit tasks, or to act on those that are stored.
    Write,
    /// To serve these stages or collectors.
    Serve(Vec<String>),
    /// To change what is in force, so there is no warning that the file differs from that.
    Configure,
}

/// Which pipeline, on which server.
#[derive(clap::Args)]
#[command(next_help_heading = "Fleet")]
pub(crate) struct FleetArgs {
    /// The pipeline file. Dispatchers, and the commands for their pipeline, go without
    #[arg(long, global = true, env = "PROOFMILL_PIPELINE", value_name = "FILE")]
    pub pipeline: Option<PathBuf>,
    /// Keeps a pipeline that has no file apart from others on the server
    #[arg(long, global = true, env = "PROOFMILL_NAMESPACE", value_name = "NAME", value_parser = plain_name, conflicts_with = "pipeline", hide_short_help = true)]
    namespace: Option<String>,
    /// The NATS server, or several with commas between them
    #[arg(
        long,
        global = true,
        env = "NATS_URL",
        value_name = "URL",
        default_value = "nats://127.0.0.1:4222",
        hide_env_values = true
    )]
    pub nats: String,
    /// The JetStream domain of the fleet's servers, for a host behind a leaf node
    #[arg(long, global = true, env = "NATS_DOMAIN", value_name = "NAME")]
    nats_domain: Option<String>,
    /// Copies of each stream, if this command creates them [default: 3 on a cluster, else 1]
    #[arg(long, global = true, env = "PROOFMILL_REPLICAS", value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    pub replicas: Option<u8>,
    #[command(flatten)]
    pub access: AccessArgs,
    /// What a process with no file serves.
    #[arg(skip)]
    pub reader: Option<ReaderSettings>,
}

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
        let refused = |(Failure::Usage(cause) | Failure::Work(cause))| refusal(&cause);
        let empty = self.empty()?;
        let nats = self.locate(&empty, &Intent::Read).await.map_err(refused)?;
        if queue.is_some() && !nats.exists().await.map_err(|cause| refusal(&cause))? {
            return Ok(empty);
        }
        let ledger = self.connect_at(&nats, empty, Intent::Read).await.map_err(refused)?;
        let pipeline = push0::pipeline(&self.open_name(), &ledger.records.list().await?)?;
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

    /// Connects to the pipeline that the flags name. It must exist.
    pub(crate) async fn open(&self, build: &Build, intent: Intent) -> Result<Ledger> {
        let pipeline = self.describe(build, None).await?;
        let nats = self.locate(&pipeline, &intent).await?;
        if intent != Intent::Read && !nats.exists().await.map_err(Failure::usage)? {
            return Err(Failure::usage(nats.describe_absence().await?));
        }
        self.connect_at(&nats, pipeline, intent).await
    }

    /// Connects to `pipeline`. Any intent but `Read` creates it if need be.
    pub(crate) async fn connect(&self, pipeline: Arc<Pipeline>, intent: Intent) -> Result<Ledger> {
        self.connect_at(&self.locate(&pipeline, &intent).await?, pipeline, intent).await
    }

    /// The first half of [`Self::connect`]: finds where the pipeline's streams are, or would be.
    pub(crate) async fn locate(
        &self,
        pipeline: &Pipeline,
        intent: &Intent,
    ) -> Result<NatsPipeline> {
        let options = NatsOptions { looks: *intent == Intent::Read, ..self.options()? };
        NatsPipeline::connect(&options, self.domain(), pipeline).await.map_err(Failure::usage)
    }

    /// The second half, with the same `intent`: opens the ledger there.
    pub(crate) async fn connect_at(
        &self,
        nats: &NatsPipeline,
        pipeline: Arc<Pipeline>,
        intent: Intent,
    ) -> Result<Ledger> {
        let store = Arc::new(NatsStore::open(nats).await.map_err(Failure::usage)?);
        let mut options = OpenOptions { read_only: intent == Intent::Read, ..Default::default() };
        if self.pipeline.is_none() && !options.read_only {
            mark_open(&*store).await?;
        }
        if let Intent::Serve(names) = &intent {
            options.serves.clone_from(names);
            if let Some(reader) = &self.reader {
                let bare = Ledger::connect(store.clone(), self.empty()?, Default::default());
                reader.register(&bare.await?.records).await?;
            }
        }
        let ledger = Ledger::connect(store, pipeline, options).await?;
        let warns = matches!(intent, Intent::Write | Intent::Serve(_));
        if warns && !ledger.routing.topology()?.is_open() {
            ledger.config.drift().await?.iter().for_each(|drift| tracing::warn!("{drift}"));
        }
        Ok(ledger)
    }

    /// Connects to the entry subjects alone.
    pub(crate) async fn producer(&self, pipeline: &Pipeline) -> Result<Producer> {
        let publisher = Publisher::connect(&self.options()?, self.domain(), &pipeline.name).await;
        publisher.map(Producer).map_err(Failure::usage)
    }

    /// The pipeline that has no file, with nothing in it.
    pub(crate) fn empty(&self) -> Result<Arc<Pipeline>> {
        push0::pipeline(&self.open_name(), &[]).map(Arc::new)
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
