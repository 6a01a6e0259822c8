//! Faults that lie between tables, in how stages and collectors are wired.

mod graph;
mod likeness;
mod typos;

use self::graph::Graph;
pub(super) use self::graph::Node;
use super::reader::ReaderRef;
use super::{Fault, Problem, Strategy};

/// The checks and the drawing compare every pair of readers.
pub(super) const MAX_READERS: usize = 500;
/// The search for typos compares every pair of inputs.
pub(super) const MAX_INPUTS: usize = 2000;

pub(super) fn too_many_inputs() -> Problem {
    let cause = format!("the stages and collectors have more than {MAX_INPUTS} inputs in all");
    Problem::new(cause, "let writers share queues, or split the pipeline in two")
}

/// Every fault in the wiring. The queues in `entries` are meant to have no writer.
pub(super) fn check_queues(nodes: &[Node], entries: &[String]) -> Vec<Fault> {
    if let Some(node) = nodes.get(MAX_READERS) {
        let cause = format!("the pipeline has more than {MAX_READERS} stages and collectors");
        return vec![Fault::error(node.header_line, Problem::new(cause, "split it in two"))];
    }
    let mut inputs = nodes.iter().flat_map(|node| node.reader.inputs().map(move |_| node));
    if let Some(node) = inputs.nth(MAX_INPUTS) {
        return vec![Fault::error(node.input_line, too_many_inputs())];
    }
    let graph = Graph::new(nodes);
    let mut faults = shared_names(nodes);
    faults.extend(cycles(&graph));
    faults.extend(nodes.iter().filter_map(|node| shared_merge(node, nodes)));
    faults.extend(typos::mistyped_queues(&graph, entries));
    for (from, to) in graph.pairs().filter(|(from, to)| from != to && graph.leads(*from, *to)) {
        faults.extend(split_range(&nodes[from], &nodes[to]));
    }
    faults
}

fn shared_names(nodes: &[Node]) -> Vec<Fault> {
    let clash = |node: &Node| {
        let mut others = nodes.iter().filter(|other| !std::ptr::eq(*other, node));
        let other = others.find(|other| other.reader.name() == node.reader.name())?;
        let place = |node: &Node| (node.header_line, node.reader.collector().is_some());
        let line = other.header_line;
        let cause = format!("{} has the name of {} on line {line}", node.reader, other.reader);
        let problem = Problem::new(cause, "rename one of them");
        (place(other) < place(node)).then(|| Fault::error(node.header_line, problem))
    };
    nodes.iter().filter_map(clash).collect()
}

/// A tree takes all that its stage writes for its own merged proofs.
fn shared_merge(tree: &Node, nodes: &[Node]) -> Option<Fault> {
    let collector = tree.reader.collector()?;
    let merge = collector.merge()?;
    let intrudes = |reader: &ReaderRef| {
        let other = reader.collector().filter(|other| other.name != collector.name);
        let other_tree = other.is_some_and(|other| other.merge() == Some(merge));
        let uses = |queue: &String| reader.reads(queue) || reader.output() == queue;
        other_tree || (reader.name() != merge.stage && (uses(&merge.input) || uses(&merge.output)))
    };
    let intruder = nodes.iter().map(|node| node.reader).find(intrudes)?;
    let cause = format!("{}: {intruder} also uses a queue of stage {}", tree.reader, merge.stage);
    let fix =
        "give the merging stage two queues that nothing else names: the tree feeds and reads it";
    Some(Fault::error(tree.merge_line, Problem::new(cause, fix)))
}

/// One fault for each knot of readers that all lead to each other.
fn cycles(graph: &Graph) -> Vec<Fault> {
    let is_first =
        |at: &usize| !(0..*at).any(|other| graph.leads(other, *at) && graph.leads(*at, other));
    let fault = |at: usize| {
        let cycle: Vec<_> = graph.cycle(at)?.into_iter().map(|at| &graph.nodes[at]).collect();
        let last = cycle.last()?;
        let hop = |node: &&Node| format!(" -> {} -> {}", node.reader, node.reader.output());
        let path: String = cycle.iter().map(hop).collect();
        let cause = format!("the queues form a cycle: {}{path}", last.reader.output());
        let fix = format!("give {} an output that does not lead back to it", last.reader);
        Some(Fault::error(last.output_line, Problem::new(cause, fix)))
    };
    (0..graph.nodes.len()).filter(is_first).filter_map(fault).collect()
}

/// A group of blocks cannot be taken apart, so a later collector must not start or end inside one.
fn split_range(upstream: &Node, node: &Node) -> Option<Fault> {
    let Strategy::Sequential { count: size, first_block: origin, .. } =
        upstream.reader.collector()?.strategy
    else {
        return None;
    };
    let (count, first_block) = match node.reader.collector()?.strategy {
        Strategy::Sequential { count, first_block, .. } => (Some(count), first_block),
        Strategy::Ordered { first_block } => (None, first_block),
        _ => return None,
    };
    let groups = format!("the groups of {size} blocks that {} makes", upstream.reader);
    if let Some(count) = count.filter(|count| count.get() % size != 0) {
        let cause = format!("{}: a count of {count} would split {groups}", node.reader);
        let fix = format!("`count` is in blocks: make it a multiple of {size}");
        return Some(Fault::error(node.count_line, Problem::new(cause, fix)));
    }
    let (first_block, origin) = first_block.zip(origin)?;
    let cause = format!("{}: block {first_block} starts none of {groups}", node.reader);
    let problem =
        Problem::new(cause, format!("set `first_block = {origin}`, or a multiple of {size} later"));
    (first_block % u64::from(size.get()) != origin % u64::from(size.get()))
        .then(|| Fault::error(node.first_block_line, problem))
}
