//! Stages and collectors alike, as the readers of queues.

use std::collections::BTreeSet;
use std::fmt;

use super::{Collector, Merge, Pipeline, Stage};
use crate::json::printable;

#[derive(Clone, Copy)]
pub(super) enum ReaderRef<'a> {
    Stage(&'a Stage),
    Collector(&'a Collector),
}

impl<'a> ReaderRef<'a> {
    pub(super) fn name(self) -> &'a str {
        match self {
            Self::Stage(stage) => &stage.name,
            Self::Collector(collector) => &collector.name,
        }
    }

    pub(super) fn inputs(self) -> impl Iterator<Item = &'a str> {
        let inputs = match self {
            Self::Stage(stage) => &stage.inputs,
            Self::Collector(collector) => &collector.inputs,
        };
        inputs.iter().map(String::as_str)
    }

    pub(super) fn output(self) -> &'a str {
        match self {
            Self::Stage(stage) => &stage.output,
            Self::Collector(collector) => &collector.output,
        }
    }

    pub(super) fn collector(self) -> Option<&'a Collector> {
        if let Self::Collector(collector) = self { Some(collector) } else { None }
    }

    pub(super) fn reads(self, queue: &str) -> bool {
        self.inputs().any(|input| input == queue)
    }
}

impl fmt::Display for ReaderRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if matches!(self, Self::Stage(_)) { "stage" } else { "collector" };
        write!(f, "{kind} {}", printable(self.name()))
    }
}

impl Pipeline {
    /// Whether a stage or a collector names this queue as an input.
    pub fn has_reader(&self, queue: &str) -> bool {
        self.readers().any(|reader| reader.reads(queue))
    }

    /// The queues that nobody writes, each once, in the order of their readers.
    pub fn entry_queues(&self) -> Vec<&str> {
        let mut seen: BTreeSet<_> = self.readers().map(ReaderRef::output).collect();
        seen.extend(self.merges().map(|merge| merge.input.as_str()));
        self.readers().flat_map(ReaderRef::inputs).filter(|queue| seen.insert(*queue)).collect()
    }

    /// The queues that nobody reads, each once, in the order of their writers.
    pub fn result_queues(&self) -> Vec<&str> {
        let mut seen: BTreeSet<_> = self.readers().flat_map(ReaderRef::inputs).collect();
        seen.extend(self.merges().map(|merge| merge.output.as_str()));
        self.readers().map(ReaderRef::output).filter(|queue| seen.insert(*queue)).collect()
    }

    pub(super) fn merges(&self) -> impl Iterator<Item = &Merge> {
        self.collectors.iter().filter_map(Collector::merge)
    }

    /// The stages, then the collectors.
    pub(super) fn readers(&self) -> impl Iterator<Item = ReaderRef<'_>> {
        let stages = self.stages.iter().map(ReaderRef::Stage);
        stages.chain(self.collectors.iter().map(ReaderRef::Collector))
    }
}
