//! Who reads which queue, and which blocks have been cancelled: what every producer must know.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::StreamExt;
use proofmill_pipeline::file::{Count, Delivery, Pipeline, Strategy};
use proofmill_pipeline::task::{Forks, Id};
use serde::{Deserialize, Serialize};
use tokio_util::task::AbortOnDropHandle;

use crate::record::Header;
use crate::store::{Entry, Event, Watch};
use crate::{Cancel, Filter, Key, Kind, Result, Wiring, delivery, encode, format, rules};

/// The blocks allowed for in a group whose size no setting bounds.
const OPEN_ENDED: u64 = 1024;

/// A stage or a collector, as far as those who feed it need to know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// Its name.
    pub name: String,
    /// The queues it reads.
    pub inputs: Vec<String>,
    /// The queue it writes.
    pub output: String,
    /// What it is.
    pub reader: Reader,
}

/// What reads a queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reader {
    /// A stage.
    Stage {
        /// The payload field in which a task may name its class.
        hardware_field: Option<String>,
    },
    /// A collector.
    Collector {
        /// The payload fields that it reads.
        fields: Vec<String>,
        /// How many later blocks it may need before it lets one go.
        reach: u64,
        /// When it emits, in words.
        rules: String,
    },
}

impl Route {
    /// The key of this reader's record for a message.
    pub(crate) fn key(&self, message: Id) -> Key {
        Key::of(self.kind(), &self.name, message.with(&self.name))
    }

    pub(crate) fn kind(&self) -> Kind {
        if matches!(self.reader, Reader::Stage { .. }) { Kind::Task } else { Kind::Input }
    }

    /// The same for equal routes, and for no others.
    pub fn id(&self) -> Id {
        Id::named("route").with(encode(self))
    }

    /// When it emits, in words, if it is a collector.
    pub fn rules(&self) -> Option<&str> {
        match &self.reader {
            Reader::Collector { rules, .. } => Some(rules),
            Reader::Stage { .. } => None,
        }
    }

    /// The routes that a pipeline file gives.
    pub fn all(pipeline: &Pipeline) -> impl Iterator<Item = Self> {
        let stages = pipeline.stages.iter().map(|stage| Self {
            name: stage.name.clone(),
            inputs: stage.inputs.clone(),
            output: stage.output.clone(),
            reader: Reader::Stage { hardware_field: stage.hardware_field.clone() },
        });
        stages.chain(pipeline.collectors.iter().map(|collector| Self {
            name: collector.name.clone(),
            inputs: collector.all_inputs().cloned().collect(),
            output: collector.output.clone(),
            reader: Reader::collector(pipeline, &collector.strategy),
        }))
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = self.rules().unwrap_or("a stage");
        write!(f, "{} -> {what} -> {}", self.inputs.join(", "), self.output)
    }
}

impl Reader {
    fn collector(pipeline: &Pipeline, strategy: &Strategy) -> Self {
        let (fields, blocks) = match strategy {
            Strategy::Match { count, group_by, same_block, .. } => {
                let across = !same_block
                    && group_by.as_ref().is_some_and(|field| !pipeline.is_block_field(field));
                let (field, blocks) = match count {
                    Count::Proposal { field, .. } => (field.as_ref(), OPEN_ENDED),
                    Count::Total(count) if across => (None, count.get().into()),
                    Count::PerQueue(counts) if across => {
                        (None, counts.values().map(|count| u64::from(count.get())).sum())
                    }
                    _ => (None, 1),
                };
                (group_by.iter().chain(field).cloned().collect(), blocks)
            }
            Strategy::Sequential { count, .. } => (Vec::new(), count.get().into()),
            Strategy::Ordered { .. } | Strategy::Tree { .. } => (Vec::new(), 1),
            Strategy::Custom { fields, .. } => (fields.clone(), OPEN_ENDED),
        };
        Self::Collector {
            fields,
            reach: blocks.saturating_sub(1),
            rules: rules::describe(strategy),
        }
    }
}

/// The routes and the cancels.
#[derive(Clone, Debug, Default)]
pub struct Topology {
    wiring: Wiring,
    open: bool,
    pub(crate) delivery: Option<Delivery>,
    pub(crate) format: Option<u32>,
    /// The cancels so far.
    pub forks: Forks,
}

impl Topology {
    /// Whether no one file describes the pipeline, so that any queue may yet get a reader.
    pub fn is_open(&self) -> bool {
        self.open
    }

    /// Every stage and collector.
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.wiring.routes()
    }

    /// Those that read `queue`. A queue with none is a result queue.
    pub fn readers(&self, queue: &str) -> impl Iterator<Item = &Route> {
        self.routes().filter(move |route| route.inputs.iter().any(|input| input == queue))
    }

    fn observe(&mut self, entry: &Entry) -> Result<()> {
        match entry.key.kind {
            Kind::Route => self.wiring = entry.decode()?,
            Kind::Open => self.open = true,
            Kind::Cancel => {
                let cancel: Cancel = entry.decode()?;
                self.forks.begin(cancel.fork, cancel.from);
            }
            _ if entry.key == format::key() => self.format = Some(Header::of(entry).format),
            _ if entry.key == delivery::key() => {
                self.delivery = Some(entry.decode::<delivery::Settings>()?.in_force);
            }
            _ => {}
        }
        Ok(())
    }

    /// How many blocks after the oldest may be needed before the oldest can leave the pipeline.
    pub(crate) fn reach(&self) -> u64 {
        let reaches = self.routes().map(|route| match route.reader {
            Reader::Collector { reach, .. } => reach,
            Reader::Stage { .. } => 0,
        });
        reaches.sum()
    }
}

/// Keeps a [`Topology`] up to date.
pub(crate) struct Follower {
    current: Arc<Mutex<Result<Arc<Topology>>>>,
    _task: AbortOnDropHandle<()>,
}

impl Follower {
    pub(crate) fn filters() -> Vec<Filter> {
        [Kind::Route, Kind::Cancel, Kind::Open, Kind::Format].map(Filter::all).to_vec()
    }

    pub(crate) async fn start(watch: Watch) -> Result<Self> {
        let mut view = View { watch, topology: Topology::default(), caught_up: false };
        let current = Arc::new(Mutex::new(Ok(view.next().await?)));
        let shared = current.clone();
        let task = tokio::spawn(async move {
            let mut sound = true;
            while sound {
                let next = view.next().await;
                sound = next.is_ok();
                *shared.lock().unwrap_or_else(PoisonError::into_inner) = next;
            }
        });
        Ok(Self { current, _task: AbortOnDropHandle::new(task) })
    }

    pub(crate) fn current(&self) -> Result<Arc<Topology>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

struct View {
    watch: Watch,
    topology: Topology,
    caught_up: bool,
}

impl View {
    /// The next complete topology. Half a replay would make queues look like result queues.
    async fn next(&mut self) -> Result<Arc<Topology>> {
        while let Some(event) = self.watch.next().await {
            match event? {
                // What is known stays: a replay may miss a record that is being rewritten.
                Event::Reset => self.caught_up = false,
                Event::Put(entry) => self.topology.observe(&entry)?,
                Event::Removed(..) => {}
                Event::CaughtUp => self.caught_up = true,
            }
            if self.caught_up {
                break;
            }
        }
        Ok(Arc::new(self.topology.clone()))
    }
}
