//! From the bytes of a file to the model, finding every fault on the way.

mod class;
mod collector;
mod delivery;
mod document;
mod stage;
mod syntax;
mod table;
mod value;

use std::collections::BTreeSet;
use std::path::Path;

use self::document::read_file;
use self::table::Table;
use self::value::{list, name, queue, queues, text};
use super::check::{Lines, MAX_STEPS, Node, check_wiring};
use super::{Class, Classes, Faults, Pipeline, Problem};

const KEYS: &[&str] = &[
    "name",
    "block_field",
    "host_classes",
    "entry_queues",
    "delivery",
    "class",
    "stage",
    "collector",
];

impl Pipeline {
    /// Reads the pipeline file that lies in the absolute path `folder`, or reports all its faults.
    pub fn parse(bytes: &[u8], folder: &Path, shipped: &Classes) -> Result<Self, Faults> {
        Self::parse_with_warnings(bytes, folder, shipped, &[]).map(|(pipeline, _)| pipeline)
    }

    /// As [`Pipeline::parse`], with the warnings about a file that can be used, for a binary
    /// that has registered the custom `strategies`.
    pub fn parse_with_warnings(
        bytes: &[u8],
        folder: &Path,
        shipped: &Classes,
        strategies: &[String],
    ) -> Result<(Self, Faults), Faults> {
        read_file(bytes, KEYS, |top| pipeline(top, folder, shipped, strategies))
    }
}

/// Reads a file that holds only `[class.NAME]` tables. The result does not hold `cpu`.
pub fn parse_classes(bytes: &[u8]) -> Result<Classes, Faults> {
    read_file(bytes, &["class"], class::classes).map(|(classes, _)| classes)
}

fn pipeline(top: &Table, folder: &Path, shipped: &Classes, strategies: &[String]) -> Pipeline {
    let mut classes = shipped.clone();
    classes.extend(class::classes(top));
    classes.insert(Class::CPU.to_owned(), Class::default());
    let mut pipeline = Pipeline {
        name: top
            .require("name", name, "add a line such as `name = \"rollup\"` above the first table")
            .unwrap_or_default(),
        folder: folder.to_owned(),
        block_field: top.get("block_field", text),
        delivery: delivery::delivery(top),
        classes,
        host_classes: top.get("host_classes", list(name)).unwrap_or_default(),
        stages: Vec::new(),
        collectors: Vec::new(),
    };
    if pipeline.host_classes.iter().any(|name| name == Class::CPU) {
        top.error("host_classes", class::cpu_is_fixed());
    }

    let mut stages = top.named("stage", stage::KEYS);
    let mut collectors = top.named("collector", collector::KEYS);
    // One too many is enough for the check of the wiring to refuse the file.
    stages.truncate(MAX_STEPS + 1);
    collectors.truncate(MAX_STEPS + 1);
    pipeline.stages =
        stages.iter().map(|(name, table)| stage::stage(name, table, &pipeline)).collect();
    pipeline.collectors = collectors
        .iter()
        .map(|(name, table)| collector::collector(name, table, &pipeline, strategies))
        .collect();
    if stages.is_empty() && collectors.is_empty() && !explains_emptiness(top) {
        top.lacks(
            "stage or collector",
            "add a [stage.NAME] table with `input`, `output` and `command`",
        );
    }

    let tables = stages.iter().chain(&collectors).map(|(_, table)| table);
    let nodes: Vec<_> = pipeline
        .steps()
        .zip(tables)
        .map(|(step, table)| Node { step, lines: lines(table) })
        .collect();
    for fault in check_wiring(&nodes, &declared_entries(top, &pipeline)) {
        top.document.report(fault);
    }
    pipeline
}

/// Whether another fault already tells why the file has no stage and no collector.
fn explains_emptiness(top: &Table) -> bool {
    let attempted = top.mentions("stage") || top.mentions("collector");
    top.document.has_syntax_errors() || (attempted && top.document.has_errors())
}

/// The `input` and `output` of a stage or a collector. Each is empty if it is at fault.
fn queues_of(table: &Table) -> (Vec<String>, String) {
    let inputs =
        table.require("input", queues, "name the queue that it reads: `input = \"QUEUE\"`");
    let output =
        table.require("output", queue, "name the queue that it writes: `output = \"QUEUE\"`");
    (inputs.unwrap_or_default(), output.unwrap_or_default())
}

fn lines(table: &Table) -> Lines {
    Lines {
        header: table.line,
        input: table.line_of("input"),
        output: table.line_of("output"),
        count: table.line_of("count"),
        first_block: table.line_of("first_block"),
        merge: table.line_of("merge"),
    }
}

/// The queues that the file says are meant to have no writer.
fn declared_entries(top: &Table, pipeline: &Pipeline) -> Vec<String> {
    let declared = top.get("entry_queues", list(queue)).unwrap_or_default();
    let actual = BTreeSet::from_iter(pipeline.entry_queues());
    for queue in declared.iter().filter(|queue| !actual.contains(queue.as_str())) {
        let cause = format!("`{queue}` is not an entry queue: it has a writer, or no reader");
        top.error("entry_queues", Problem::new(cause, "remove it from the list"));
    }
    declared.into_iter().chain(pipeline.merges().map(|merge| merge.input.clone())).collect()
}
