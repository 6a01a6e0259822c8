//! Keeps a sandbox to the cores and memory of given NUMA nodes.

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, io};

use cgroups_rs::fs::cpuset::CpuSetController;

use super::Place;
use crate::error::Context;

const NODES: &str = "/sys/devices/system/node";

type Set = BTreeSet<u32>;

/// A node that exists. A kernel without NUMA has only node 0.
pub(crate) fn first_numa_node() -> u32 {
    let online = fs::read_to_string(Path::new(NODES).join("online")).unwrap_or_default();
    parse(&online).first().copied().unwrap_or(0)
}

pub(crate) fn cores_of(node: u32) -> Option<Set> {
    fs::read_to_string(format!("{NODES}/node{node}/cpulist")).ok().map(|list| parse(&list))
}

/// The cores and memory nodes that a sandbox may use.
#[derive(Debug, PartialEq)]
pub(super) struct Placement {
    cores: Set,
    banks: Set,
}

impl Placement {
    pub(super) fn choose(
        above: &Place,
        nodes: &[u32],
        cpus: Option<f64>,
        memory: Option<u64>,
    ) -> io::Result<Self> {
        let [cores_file, nodes_file] = Self::files(above);
        let (mut cores, mut banks) =
            (parse(&above.read(cores_file)?), parse(&above.read(nodes_file)?));
        if Path::new(NODES).exists() {
            let (mut near_cores, mut near_bytes) = (Set::new(), 0);
            let nodes = Set::from_iter(nodes.iter().copied());
            for node in &nodes {
                let read = |file| {
                    fs::read_to_string(format!("{NODES}/node{node}/{file}"))
                        .doing(format_args!("read the {file} of NUMA node {node}"))
                };
                near_cores.append(&mut parse(&read("cpulist")?));
                if banks.contains(node) {
                    near_bytes += total_bytes(&read("meminfo")?).unwrap_or(0);
                }
            }
            cores = narrow(cores, &near_cores, |near| near.len() as f64 >= cpus.unwrap_or(0.0));
            banks = narrow(banks, &nodes, |_| near_bytes >= memory.unwrap_or(0));
        }
        Ok(Self { cores, banks })
    }

    pub(super) fn apply(&self, own: &Place) -> io::Result<()> {
        let ([cores_file, nodes_file], Self { cores, banks }) = (Self::files(own), self);
        own.set("cores", CpuSetController::new, |c| c.set_cpus(&list(cores)))?;
        own.set("memory nodes", CpuSetController::new, |c| c.set_mems(&list(banks)))?;
        own.confirm(cores_file, list(cores))?;
        own.confirm(nodes_file, list(banks))
    }

    /// Where a cgroup shows the cores and the memory nodes that it really has.
    pub(super) fn files(place: &Place) -> [&'static str; 2] {
        match place.v2 {
            true => ["cpuset.cpus.effective", "cpuset.mems.effective"],
            false => ["cpuset.effective_cpus", "cpuset.effective_mems"],
        }
    }
}

/// The near part of what the agent may use, or all of it if a task would not fit in that part.
fn narrow(all: Set, near: &Set, suffices: impl FnOnce(&Set) -> bool) -> Set {
    let both = &all & near;
    if !both.is_empty() && suffices(&both) { both } else { all }
}

fn total_bytes(meminfo: &str) -> Option<u64> {
    let kib: u64 = meminfo.split_once("MemTotal:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib << 10)
}

/// Reads the kernel's form of a set, such as `0-3,8`.
fn parse(list: &str) -> Set {
    let ranges = list.trim().split(',').filter_map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse().ok()?..=last.parse().ok()?)
    });
    ranges.flatten().collect()
}

/// Writes a set as the kernel does.
fn list(set: &Set) -> String {
    let members = Vec::from_iter(set.iter().copied());
    let ranges = members.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    ranges.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_cores_are_used_if_they_suffice() {
        let choose = |all, near, cpus| list(&narrow(parse(all), &parse(near), |s| s.len() >= cpus));
        assert_eq!(choose("0-15", "0-3,8,10-11,16-19", 4), "0-3,8,10-11");
        assert_eq!(choose("0-15", "0-3", 5), "0-15");
        assert_eq!(choose("4-7", "0-3", 0), "4-7");
        assert_eq!(choose("4-7", "\n", 0), "4-7");
    }
}
