//! Queue names that look mistyped.
//!
//! A mistyped name leaves a loose end: a queue with no writer, or one with no reader. Both are
//! legal, so it is an error only if the name is a plain slip and it cuts a path in two.

use std::collections::BTreeSet;

use super::graph::Graph;
use super::likeness::{Likeness, likeness};
use crate::file::{Fault, Problem};

/// A queue, and the stage or collector that reads or writes it.
#[derive(Clone, Copy)]
struct End<'a> {
    queue: &'a str,
    at: usize,
    /// Whether the queue has nobody on its other side.
    loose: bool,
}

pub(super) fn mistyped_queues(graph: &Graph, entries: &[String]) -> Vec<Fault> {
    let readers = || graph.nodes.iter().map(|node| node.reader).enumerate();
    let written: BTreeSet<_> = readers().map(|(_, reader)| reader.output()).collect();
    let read: BTreeSet<_> = readers().flat_map(|(_, reader)| reader.inputs()).collect();
    let inputs: Vec<_> = readers()
        .flat_map(|(at, reader)| reader.inputs().map(move |queue| (at, queue)))
        .filter(|(_, queue)| !entries.iter().any(|entry| entry == queue))
        .map(|(at, queue)| End { queue, at, loose: !written.contains(queue) })
        .collect();
    let outputs: Vec<_> = readers()
        .map(|(at, reader)| (at, reader.output()))
        .map(|(at, queue)| End { queue, at, loose: !read.contains(queue) })
        .collect();

    let unwritten =
        inputs.iter().enumerate().filter(|(_, input)| input.loose).filter_map(|(index, input)| {
            lost_writer(graph, *input, &outputs)
                .or_else(|| twin_entry(graph, *input, &inputs[..index]))
        });
    let unread = outputs.iter().filter(|output| output.loose);
    unwritten.chain(unread.filter_map(|output| lost_reader(graph, *output, &inputs))).collect()
}

/// How alike the names are. Ends that would form a cycle were never meant to meet.
fn fit(graph: &Graph, input: End, output: End) -> Likeness {
    if input.at == output.at || graph.leads(input.at, output.at) {
        return Likeness::Deliberate;
    }
    likeness(input.queue, output.queue)
}

/// An entry queue that is named like one that is written.
fn lost_writer(graph: &Graph, input: End, outputs: &[End]) -> Option<Fault> {
    let scored = outputs.iter().map(|output| (fit(graph, input, *output), output));
    let (likeness, output) = scored.max_by_key(|(likeness, output)| (*likeness, output.loose))?;
    let (to, from) = (&graph.nodes[input.at], &graph.nodes[output.at]);
    let cause = format!(
        "{} reads `{}`, which nothing writes, but {} writes `{}` on line {}",
        to.reader, input.queue, from.reader, output.queue, from.output_line,
    );
    let problem = Problem::new(cause, fix_for_entry(input.queue, output.queue));
    match likeness {
        Likeness::Slip if output.loose || !graph.related(input.at, output.at) => {
            Some(Fault::error(to.input_line, problem))
        }
        Likeness::Slip => Some(Fault::warning(to.input_line, problem)),
        Likeness::Doubtful if output.loose => Some(Fault::warning(to.input_line, problem)),
        _ => None,
    }
}

/// An entry queue that is named like an earlier one.
fn twin_entry(graph: &Graph, input: End, earlier: &[End]) -> Option<Fault> {
    let twin = earlier.iter().find(|other| {
        other.loose
            && other.queue != input.queue
            && likeness(other.queue, input.queue) == Likeness::Slip
    })?;
    let cause = format!("`{}` and `{}` are two separate entry queues", input.queue, twin.queue);
    let problem = Problem::new(cause, fix_for_entry(input.queue, twin.queue));
    Some(Fault::warning(graph.nodes[input.at].input_line, problem))
}

/// A result queue that is named like one that others write and read.
fn lost_reader(graph: &Graph, output: End, inputs: &[End]) -> Option<Fault> {
    let input = inputs
        .iter()
        .find(|input| !input.loose && fit(graph, **input, output) == Likeness::Slip)?;
    let (to, from) = (&graph.nodes[input.at], &graph.nodes[output.at]);
    let cause = format!(
        "{} writes `{}`, which nothing reads, but {} reads `{}` on line {}",
        from.reader, output.queue, to.reader, input.queue, to.input_line,
    );
    let fix = format!("did you mean `{}`? If not, choose a name less like it", input.queue);
    Some(Fault::warning(from.output_line, Problem::new(cause, fix)))
}

fn fix_for_entry(typed: &str, meant: &str) -> String {
    format!(
        "did you mean `{meant}`? If not, add `entry_queues = [\"{typed}\"]` at the top of the file"
    )
}
