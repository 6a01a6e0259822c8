//! The `[collector.NAME]` tables.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use super::table::{Table, queues_of};
use super::value::{
    block, boolean, choice, count, duration, integer, json, list, name, queue, text,
};
use crate::file::name::suggest;
use crate::file::{Collector, Count, Merge, Pipeline, Quiet, Strategy};
use crate::json::printable;

pub(super) const KEYS: &[&str] = &[
    "input",
    "output",
    "strategy",
    "count",
    "group_by",
    "same_block",
    "proposal",
    "count_field",
    "timeout",
    "on_timeout",
    "first_block",
    "merge",
    "fields",
    "options",
];
/// The keys that every strategy takes.
const COMMON: usize = 3;
const MATCH_KEYS: &[&str] =
    &["count", "group_by", "same_block", "proposal", "count_field", "timeout", "on_timeout"];
const BUILT_IN: [&str; 4] = ["match", "sequential", "ordered", "tree"];

/// Reads a collector of `pipeline`, whose stages are known by now. `custom` are the binary's strategies.
pub(super) fn collector(
    name: &str,
    table: &Table,
    pipeline: &Pipeline,
    custom: &[String],
) -> Collector {
    let (inputs, output) = queues_of(table);
    let fix = "add `strategy = \"match\"`, \"sequential\", \"ordered\" or \"tree\"";
    let strategy = table.require("strategy", text, fix).and_then(|strategy| {
        let (read, keys): (_, &[_]) = match strategy.as_str() {
            "match" => (matching(table, &inputs), MATCH_KEYS),
            "sequential" => (sequential(table), &["count", "first_block", "timeout", "on_timeout"]),
            "ordered" => (Some(ordered(table)), &["first_block"]),
            "tree" => (tree(table, pipeline), &["count", "merge"]),
            _ => {
                (Some(registered(table, &strategy, custom)?), &["first_block", "fields", "options"])
            }
        };
        for key in KEYS[COMMON..].iter().filter(|key| table.has(key) && !keys.contains(key)) {
            let cause = format!("the strategy `{}` takes no `{key}`", printable(&strategy));
            table.error(key, cause, "remove it, or choose another strategy");
        }
        read
    });
    let strategy = strategy.unwrap_or(Strategy::Ordered { first_block: None });
    Collector { name: name.to_owned(), inputs, output, strategy }
}

fn matching(table: &Table, inputs: &[String]) -> Option<Strategy> {
    let count = if table.has("proposal") {
        proposal(table, inputs)
    } else if table.get("count", |value| Ok(value.is_table())) == Some(true) {
        per_queue(table, inputs)
    } else {
        table.get_or("count", |value| count(value).map(Count::Total), Count::FanOut)
    };
    if table.has("count_field") && !table.mentions("proposal") {
        let fix = "name the queue of the messages that hold it: `proposal = \"QUEUE\"`";
        table.error("count_field", "there is no proposal to read it from", fix);
    }
    let (group_by, quiet) = (table.get("group_by", text), quiet(table));
    let same_block = table.get("same_block", boolean).unwrap_or(false);
    Some(Strategy::Match { count: count?, group_by, same_block, quiet })
}

fn proposal(table: &Table, inputs: &[String]) -> Option<Count> {
    if table.has("count") {
        let fix = "remove it, and name the proposal's field in `count_field`";
        table.error("count", "the proposal gives the count", fix);
    }
    let (queue, field) = (table.get("proposal", queue)?, table.get("count_field", text));
    check_is_input(table, "proposal", &queue, inputs);
    if inputs == [queue.clone()] {
        let fix = "add the queue of what they propose to `input`";
        table.error("proposal", "the collector reads nothing but proposals", fix);
    }
    Some(Count::Proposal { queue, field })
}

fn per_queue(table: &Table, inputs: &[String]) -> Option<Count> {
    let counts = table.map("count")?;
    let read = |queue: &str| {
        check_is_input(&counts, queue, queue, inputs);
        Some((queue.to_owned(), counts.get(queue, count)?))
    };
    let read: BTreeMap<_, _> = counts.keys().filter_map(read).collect();
    for input in inputs.iter().filter(|input| !counts.has(input)) {
        counts.lacks(&format!("count for `{input}`"), &format!("add `\"{input}\" = 1`"));
    }
    Some(Count::PerQueue(read))
}

fn check_is_input(table: &Table, key: &str, queue: &str, inputs: &[String]) {
    if !inputs.is_empty() && !inputs.iter().any(|input| input == queue) {
        let inputs: Vec<_> = inputs.iter().map(String::as_str).collect();
        table.error(key, "the collector does not read this queue", suggest(queue, &inputs));
    }
}

fn sequential(table: &Table) -> Option<Strategy> {
    let count =
        table.require("count", count, "add the number of blocks in a group, such as `count = 4`");
    let (first_block, quiet) = (table.get("first_block", block), quiet(table));
    Some(Strategy::Sequential { count: count?, first_block, quiet })
}

fn ordered(table: &Table) -> Strategy {
    Strategy::Ordered { first_block: table.get("first_block", block) }
}

fn quiet(table: &Table) -> Option<Quiet> {
    let give_up = table.get("on_timeout", choice("action", &[("emit", false), ("give_up", true)]));
    if table.has("on_timeout") && !table.mentions("timeout") {
        table.error("on_timeout", "there is no timeout", "add one, such as `timeout = \"30s\"`");
    }
    Some(Quiet { timeout: table.get("timeout", duration)?, give_up: give_up.unwrap_or(false) })
}

fn tree(table: &Table, pipeline: &Pipeline) -> Option<Strategy> {
    let count = table.get_or("count", integer(2..=u32::MAX), 2).and_then(NonZeroU32::new);
    let fix = "name the stage that merges an array of proofs: `merge = \"STAGE\"`";
    let wanted = table.require("merge", name, fix)?;
    let fault = |cause: String, fix: String| {
        table.error("merge", cause, fix);
        None
    };
    let Some(stage) = pipeline.stage(&wanted) else {
        let stages: Vec<_> = pipeline.stages.iter().map(|stage| stage.name.as_str()).collect();
        return fault(format!("there is no stage `{wanted}`"), suggest(&wanted, &stages));
    };
    if stage.inputs.len() > 1 || stage.fan_out || stage.redundancy.accept > 1 {
        let cause = format!("stage {wanted} must read one queue, and make one proof of each array");
        return fault(cause, "give the tree a stage of its own".to_owned());
    }
    let merge =
        Merge { stage: wanted, input: stage.inputs.first()?.clone(), output: stage.output.clone() };
    Some(Strategy::Tree { count: count?, merge })
}

/// A binary without the strategy can still serve the rest of a file in which it is plainly no typo.
fn registered(table: &Table, strategy: &str, custom: &[String]) -> Option<Strategy> {
    if !custom.iter().any(|name| name == strategy) && !table.has("fields") && !table.has("options")
    {
        let known = BUILT_IN.into_iter().chain(custom.iter().map(String::as_str));
        let known: Vec<_> = known.map(|name| (name, ())).collect();
        table.get("strategy", choice("strategy", &known));
        return None;
    }
    Some(Strategy::Custom {
        name: strategy.to_owned(),
        first_block: table.get("first_block", block),
        fields: table.get("fields", list(text)).unwrap_or_default(),
        options: table.get("options", json).unwrap_or_else(|| serde_json::Map::new().into()),
    })
}
