//! Which stages and collectors lead to which. Each is a node, known by its index.

use std::collections::VecDeque;

use crate::file::reader::ReaderRef;

/// A stage or a collector, with the lines of its table and of the keys that concern other tables.
pub(in crate::file) struct Node<'a> {
    pub reader: ReaderRef<'a>,
    pub header_line: usize,
    pub input_line: usize,
    pub output_line: usize,
    pub count_line: usize,
    pub first_block_line: usize,
    pub merge_line: usize,
}

pub(super) struct Graph<'a> {
    pub(super) nodes: &'a [Node<'a>],
    /// For each start, the node before each other one on a shortest path to it.
    previous: Vec<Vec<Option<usize>>>,
}

impl<'a> Graph<'a> {
    pub(super) fn new(nodes: &'a [Node<'a>]) -> Self {
        let readers = |node: &Node| {
            (0..nodes.len()).filter(|at| nodes[*at].reader.reads(node.reader.output())).collect()
        };
        let next: Vec<Vec<usize>> = nodes.iter().map(readers).collect();
        Self { nodes, previous: (0..nodes.len()).map(|start| search(&next, start)).collect() }
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let count = self.nodes.len();
        (0..count).flat_map(move |from| (0..count).map(move |to| (from, to)))
    }

    /// Whether what `from` writes comes to `to`.
    pub(super) fn leads(&self, from: usize, to: usize) -> bool {
        self.previous[from][to].is_some()
    }

    /// Whether two nodes are on one path, or have a node in common before or after them.
    pub(super) fn related(&self, one: usize, other: usize) -> bool {
        let reaches = |from, to| from == to || self.leads(from, to);
        (0..self.nodes.len()).any(|at| {
            (reaches(at, one) && reaches(at, other)) || (reaches(one, at) && reaches(other, at))
        })
    }

    /// The nodes of a shortest cycle, from `start` on.
    pub(super) fn cycle(&self, start: usize) -> Option<Vec<usize>> {
        let mut cycle = Vec::new();
        let mut at = start;
        while cycle.last() != Some(&start) {
            at = self.previous[start][at]?;
            cycle.push(at);
        }
        cycle.reverse();
        Some(cycle)
    }
}

fn search(next: &[Vec<usize>], start: usize) -> Vec<Option<usize>> {
    let mut previous = vec![None; next.len()];
    let mut frontier = VecDeque::from([start]);
    while let Some(from) = frontier.pop_front() {
        for &to in &next[from] {
            if previous[to].is_none() {
                previous[to] = Some(from);
                frontier.push_back(to);
            }
        }
    }
    previous
}
