//! Faults that lie between tables, in how stages and collectors are wired.

mod graph;
mod likeness;
mod typos;

use self::graph::Graph;
use super::step::Step;
use super::{Collector, Fault, Problem, Strategy};

/// The checks and the drawing compare every pair of steps.
pub(super) const MAX_STEPS: usize = 500;
/// The search for typos compares every pair of inputs.
pub(super) const MAX_INPUTS: usize = 2000;

pub(super) fn too_many_inputs() -> Problem {
    let cause = format!("the stages and collectors have more than {MAX_INPUTS} inputs in all");
    Problem::new(cause, "let writers share queues, or split the pipeline in two")
}

/// A stage or a collector, and where it stands in the file.
pub(super) struct Node<'a> {
    pub(super) step: Step<'a>,
    pub(super) lines: Lines,
}

/// The lines of a table, and of those of its keys that concern other tables.
pub(super) struct Lines {
    pub(super) header: usize,
    pub(super) input: usize,
    pub(super) output: usize,
    pub(super) count: usize,
    pub(super) first_block: usize,
    pub(super) merge: usize,
}

/// Every fault in the wiring. The queues in `entries` are meant to have no writer.
pub(super) fn check_wiring(nodes: &[Node], entries: &[String]) -> Vec<Fault> {
    if let Some(node) = nodes.get(MAX_STEPS) {
        let cause = format!("the pipeline has more than {MAX_STEPS} stages and collectors");
        return vec![Fault::error(node.lines.header, Problem::new(cause, "split it in two"))];
    }
    let mut inputs = nodes.iter().flat_map(|node| node.step.inputs().map(move |_| node));
    if let Some(node) = inputs.nth(MAX_INPUTS) {
        return vec![Fault::error(node.lines.input, too_many_inputs())];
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
        let other = nodes
            .iter()
            .find(|other| other.step.name() == node.step.name() && !std::ptr::eq(*other, node))?;
        let place = |node: &Node| (node.lines.header, matches!(node.step, Step::Collector(_)));
        let cause =
            format!("{} has the name of {} on line {}", node.step, other.step, other.lines.header);
        let problem = Problem::new(cause, "rename one of them");
        (place(other) < place(node)).then(|| Fault::error(node.lines.header, problem))
    };
    nodes.iter().filter_map(clash).collect()
}

/// A tree takes all that its stage writes for its own merged proofs.
fn shared_merge(tree: &Node, nodes: &[Node]) -> Option<Fault> {
    let Step::Collector(collector) = tree.step else { return None };
    let merge = collector.merge()?;
    let intrudes = |step: &Step| {
        let other_tree = matches!(step, Step::Collector(other) if other.name != collector.name && other.merge() == Some(merge));
        let uses = |queue: &String| step.reads(queue) || step.output() == queue;
        other_tree || (step.name() != merge.stage && (uses(&merge.input) || uses(&merge.output)))
    };
    let intruder = nodes.iter().map(|node| node.step).find(intrudes)?;
    let cause = format!("{}: {intruder} also uses a queue of stage {}", tree.step, merge.stage);
    let fix =
        "give the merging stage two queues that nothing else names: the tree feeds and reads it";
    Some(Fault::error(tree.lines.merge, Problem::new(cause, fix)))
}

/// One fault for each knot of steps that all lead to each other.
fn cycles(graph: &Graph) -> Vec<Fault> {
    let is_first =
        |at: &usize| !(0..*at).any(|other| graph.leads(other, *at) && graph.leads(*at, other));
    let fault = |at: usize| {
        let cycle: Vec<_> = graph.cycle(at)?.into_iter().map(|at| &graph.nodes[at]).collect();
        let last = cycle.last()?;
        let path: String = cycle
            .iter()
            .map(|node| format!(" -> {} -> {}", node.step, node.step.output()))
            .collect();
        let cause = format!("the queues form a cycle: {}{path}", last.step.output());
        let fix = format!("give {} an output that does not lead back to it", last.step);
        Some(Fault::error(last.lines.output, Problem::new(cause, fix)))
    };
    (0..graph.nodes.len()).filter(is_first).filter_map(fault).collect()
}

/// A group of blocks cannot be taken apart, so a later collector must not start or end inside one.
fn split_range(upstream: &Node, node: &Node) -> Option<Fault> {
    let (Step::Collector(Collector { strategy: earlier, .. }), Step::Collector(later)) =
        (upstream.step, node.step)
    else {
        return None;
    };
    let &Strategy::Sequential { count: size, first_block: origin, .. } = earlier else {
        return None;
    };
    let (count, first_block) = match later.strategy {
        Strategy::Sequential { count, first_block, .. } => (Some(count), first_block),
        Strategy::Ordered { first_block } => (None, first_block),
        _ => return None,
    };
    let groups = format!("the groups of {size} blocks that {} makes", upstream.step);
    if let Some(count) = count.filter(|count| count.get() % size != 0) {
        let cause = format!("{}: a count of {count} would split {groups}", node.step);
        let fix = format!("`count` is in blocks: make it a multiple of {size}");
        return Some(Fault::error(node.lines.count, Problem::new(cause, fix)));
    }
    let (first_block, origin) = first_block.zip(origin)?;
    let cause = format!("{}: block {first_block} starts none of {groups}", node.step);
    let problem =
        Problem::new(cause, format!("set `first_block = {origin}`, or a multiple of {size} later"));
    (first_block % u64::from(size.get()) != origin % u64::from(size.get()))
        .then(|| Fault::error(node.lines.first_block, problem))
}
