//! A stage or a collector, as those who feed it see it.

use std::fmt;

use proofmill_pipeline::file::{Pipeline, Rules};
use proofmill_pipeline::task::Id;
use proofmill_store::{Key, Kind, encode};
use serde::{Deserialize, Serialize};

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
            reader: {
                let Rules { fields, reach, text, .. } = Rules::of(pipeline, &collector.strategy);
                Reader::Collector { fields, reach, rules: text }
            },
        }))
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = self.rules().unwrap_or("a stage");
        write!(f, "{} -> {what} -> {}", self.inputs.join(", "), self.output)
    }
}
