//! From the bytes of a file to the model, finding every fault on the way.

mod class;
mod collector;
mod delivery;
mod document;
mod load;
mod stage;
mod syntax;
mod table;
mod value;

use std::collections::BTreeSet;
use std::path::Path;

use self::load::read_file;
use self::table::Table;
use self::value::{list, name, queue, text};
use super::check::{MAX_READERS, Node, check_queues};
use super::reader::ReaderRef;
use super::{Class, Classes, Faults, Pipeline};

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
    let fix = "add a line such as `name = \"rollup\"` above the first table";
    let mut pipeline = Pipeline {
        name: top.require("name", name, fix).unwrap_or_default(),
        folder: folder.to_owned(),
        block_field: top.get("block_field", text),
        delivery: delivery::delivery(top),
        classes,
        host_classes: top.get("host_classes", list(name)).unwrap_or_default(),
        stages: Vec::new(),
        collectors: Vec::new(),
    };
    if pipeline.host_classes.iter().any(|name| name == Class::CPU) {
        top.report("host_classes", class::cpu_is_fixed());
    }

    let mut stages = top.named("stage", stage::KEYS);
    let mut collectors = top.named("collector", collector::KEYS);
    // One too many is enough for the check of the wiring to refuse the file.
    stages.truncate(MAX_READERS + 1);
    collectors.truncate(MAX_READERS + 1);
    pipeline.stages =
        stages.iter().map(|(name, table)| stage::stage(name, table, &pipeline)).collect();
    pipeline.collectors = collectors
        .iter()
        .map(|(name, table)| collector::collector(name, table, &pipeline, strategies))
        .collect();
    if stages.is_empty() && collectors.is_empty() && !explains_emptiness(top) {
        let fix = "add a [stage.NAME] table with `input`, `output` and `command`";
        top.lacks("stage or collector", fix);
    }

    let tables = stages.iter().chain(&collectors).map(|(_, table)| table);
    let nodes: Vec<_> = pipeline.readers().zip(tables).map(node).collect();
    for fault in check_queues(&nodes, &declared_entries(top, &pipeline)) {
        top.document.report(fault);
    }
    pipeline
}

/// Whether another fault already tells why the file has no stage and no collector.
fn explains_emptiness(top: &Table) -> bool {
    let attempted = top.mentions("stage") || top.mentions("collector");
    !top.document.broken.is_empty() || (attempted && top.document.errors.get() > 0)
}

fn node<'a>((reader, table): (ReaderRef<'a>, &Table)) -> Node<'a> {
    Node {
        reader,
        header_line: table.line,
        input_line: table.line_of("input"),
        output_line: table.line_of("output"),
        count_line: table.line_of("count"),
        first_block_line: table.line_of("first_block"),
        merge_line: table.line_of("merge"),
    }
}

/// The queues that the file says are meant to have no writer.
fn declared_entries(top: &Table, pipeline: &Pipeline) -> Vec<String> {
    let declared = top.get("entry_queues", list(queue)).unwrap_or_default();
    let actual = BTreeSet::from_iter(pipeline.entry_queues());
    for queue in declared.iter().filter(|queue| !actual.contains(queue.as_str())) {
        let cause = format!("`{queue}` is not an entry queue: it has a writer, or no reader");
        top.error("entry_queues", cause, "remove it from the list");
    }
    declared.into_iter().chain(pipeline.merges().map(|merge| merge.input.clone())).collect()
}
