//! Keeping the `class` label bounded, although a payload may name any class it likes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use proofmill_pipeline::file::Pipeline;
use proofmill_store::NONE;

use crate::lock::lock;

/// Room for the classes that only some hosts define.
const MOST_UNKNOWN: usize = 32;
// No class can have these names.
const OTHER: &str = "(other)";
const OF_UNKNOWN_STAGE: &str = "(default)";

pub(super) struct ClassLabels {
    of_stage: BTreeMap<String, String>,
    known: BTreeSet<String>,
    unknown: Mutex<BTreeSet<String>>,
}

impl ClassLabels {
    pub(super) fn new(pipeline: &Pipeline) -> Self {
        let stages = pipeline.stages.iter();
        let of_stage: BTreeMap<_, _> =
            stages.map(|it| (it.name.clone(), it.hardware.clone())).collect();
        let known = pipeline.classes.keys().chain(of_stage.values()).cloned().collect();
        Self { of_stage, known, unknown: Mutex::default() }
    }

    /// A task that names no class has its stage's.
    pub(super) fn of<'a>(&'a self, stage: &str, class: &'a str) -> &'a str {
        if class == NONE {
            return self.of_stage.get(stage).map_or(OF_UNKNOWN_STAGE, String::as_str);
        }
        if self.known.contains(class) {
            return class;
        }
        let mut unknown = lock(&self.unknown);
        if unknown.len() < MOST_UNKNOWN {
            unknown.insert(class.to_owned());
        }
        if unknown.contains(class) { class } else { OTHER }
    }
}
