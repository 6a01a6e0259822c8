//! The cgroups of one sandbox.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::placement::Placement;
use super::shared::{Setting, SharedCgroup};
use super::{Controller, Place, Tree, destroy, kill, limits};
use crate::Usage;
use crate::devices::Device;

/// What a sandbox's cgroups enforce. A controller whose field is `None` is not joined.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Allowance {
    /// Joined even with no limit, to measure the usage.
    pub(crate) memory: Option<Option<u64>>,
    /// Joined even with no limit, so that a prover's many threads weigh no more than the agent.
    pub(crate) cpus: Option<Option<f64>>,
    pub(crate) max_processes: Option<u32>,
    pub(crate) numa_nodes: Option<Vec<u32>>,
    pub(crate) devices: Option<Vec<Device>>,
}

#[derive(Debug, Default)]
pub(crate) struct Group {
    joined: Vec<(Controller, Place)>,
    shared: Vec<Arc<SharedCgroup>>,
}

impl Group {
    /// Makes the cgroups and sets the limits. After a failure, `self` holds what has to be removed.
    pub(crate) fn create(&mut self, tree: &Tree, name: &OsStr, to: &Allowance) -> io::Result<()> {
        let mut join = |controller| self.join(tree, name, controller);
        if let Some(bytes) = to.memory {
            limits::memory(&join(Controller::Memory)?, bytes)?;
        }
        if let Some(cpus) = to.cpus {
            let place = join(Controller::Cpu)?;
            cpus.map(|cpus| limits::cpu(&place, cpus)).transpose()?;
            // Without it, the init's count of CPU time serves.
            if tree.place(Controller::CpuAccount).is_ok() {
                join(Controller::CpuAccount)?;
            }
        }
        if let Some(most) = to.max_processes {
            limits::processes(&join(Controller::Pids)?, most)?;
        }
        if let Some(nodes) = &to.numa_nodes {
            let above = tree.place(Controller::Cpuset)?;
            let near = Placement::choose(above, nodes, to.cpus.flatten(), to.memory.flatten())?;
            self.adopt(tree, name, Setting::Placement(near))?;
        }
        if let Some(allowed) = &to.devices {
            self.adopt(tree, name, Setting::Devices(allowed.clone()))?;
        }
        Ok(())
    }

    fn join(&mut self, tree: &Tree, name: &OsStr, controller: Controller) -> io::Result<Place> {
        let place = tree.place(controller)?.create(name)?;
        self.joined.push((controller, place.clone()));
        Ok(place)
    }

    fn adopt(&mut self, tree: &Tree, name: &OsStr, setting: Setting) -> io::Result<()> {
        let controller = setting.controller();
        // Killing needs one cgroup that is the sandbox's own.
        if self.joined.is_empty() || !tree.is_alone(controller) {
            return setting.apply(&self.join(tree, name, controller)?);
        }
        self.shared.push(tree.shared.get(tree.place(controller)?, setting)?);
        Ok(())
    }

    /// One cgroup for each hierarchy.
    pub(crate) fn places(&self) -> Vec<Place> {
        let shared = self.shared.iter().map(|cgroup| cgroup.place.clone());
        self.own_places().into_iter().chain(shared).collect()
    }

    fn own_places(&self) -> Vec<Place> {
        let mut places: Vec<_> = self.joined.iter().map(|(_, place)| place.clone()).collect();
        places.sort_by(|a, b| a.folder.cmp(&b.folder));
        places.dedup();
        places
    }

    pub(crate) fn usage(&self) -> Usage {
        let peak_memory = self.place(Controller::Memory).and_then(|place| {
            let file = if place.v2 { "memory.peak" } else { "memory.max_usage_in_bytes" };
            place.read(file).ok()?.parse().ok()
        });
        let cpu_time = self.place(Controller::CpuAccount).and_then(|place| match place.v2 {
            true => counter(place, "cpu.stat", "usage_usec").map(Duration::from_micros),
            false => place.read("cpuacct.usage").ok()?.parse().ok().map(Duration::from_nanos),
        });
        Usage { peak_memory, cpu_time }
    }

    pub(crate) fn ran_out_of_memory(&self) -> bool {
        self.place(Controller::Memory).is_some_and(|place| {
            let file = if place.v2 { "memory.events" } else { "memory.oom_control" };
            counter(place, file, "oom_kill").is_some_and(|kills| kills > 0)
        })
    }

    /// Sends SIGKILL to every member, and tells whether there were any.
    pub(crate) fn kill(&self) -> bool {
        self.joined.first().is_some_and(|(_, place)| kill(&place.folder))
    }

    pub(crate) fn remove(self, time_limit: Duration) -> io::Result<()> {
        self.own_places().iter().try_for_each(|place| destroy(&place.folder, time_limit))
    }

    fn place(&self, controller: Controller) -> Option<&Place> {
        self.joined.iter().find(|(joined, _)| *joined == controller).map(|(_, place)| place)
    }
}

fn counter(place: &Place, file: &str, key: &str) -> Option<u64> {
    let text = place.read(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' ')?.parse().ok())
}
