//! The cgroups of one run of one agent, which hold those of its sandboxes.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::locate::Tables;
use super::shared::SharedCgroups;
use super::{Controller, Place, delegation, destroy};

#[derive(Debug, Default)]
pub(crate) struct Tree {
    /// For each controller, the agent's cgroup or the reason why it has none.
    places: Vec<(Controller, Result<Place, String>)>,
    made: Vec<PathBuf>,
    pub(super) shared: SharedCgroups,
}

impl Tree {
    /// Kills and removes what earlier runs of this agent left in the cgroups it starts in now.
    pub(crate) fn clear_earlier(identity: &str, time_limit: Duration) -> io::Result<()> {
        // Without cgroups nothing was left in any.
        let Ok(tables) = Tables::read() else { return Ok(()) };
        let mut bases: Vec<_> = Controller::ALL.iter().flat_map(|&c| tables.locate(c)).collect();
        bases.dedup();
        let (prefix, started) = (prefix(identity), std::time::Instant::now());
        bases
            .iter()
            .flat_map(|base| base.folder.read_dir().into_iter().flatten().flatten())
            .filter(|entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()))
            .map(|entry| destroy(&entry.path(), time_limit.saturating_sub(started.elapsed())))
            .fold(Ok(()), Result::and)
    }

    pub(crate) fn create(identity: &str) -> Self {
        // Each run has a name of its own, since the last one's launcher may still be clearing up.
        let name = format!("{}{:08x}", prefix(identity), fastrand::u32(..));
        let tables = Tables::read().map_err(|error| error.to_string());
        let mut tree = Self::default();
        for controller in Controller::ALL {
            let place = tables.as_ref().map_err(String::clone).and_then(|tables| {
                tree.extend(tables, controller, &name).map_err(|error| error.to_string())
            });
            tree.places.push((controller, place));
        }
        tree
    }

    fn extend(&mut self, tables: &Tables, controller: Controller, name: &str) -> io::Result<Place> {
        let base = tables.locate(controller)?;
        let own = base.create(name)?;
        if !self.made.contains(&own.folder) {
            self.made.push(own.folder.clone());
        }
        if own.v2 && !controller.is_built_into_v2() {
            delegation::pass_down(&base, controller)?;
            own.write("cgroup.subtree_control", &format!("+{}", controller.name()))?;
        } else if controller == Controller::Cpuset {
            // A new v1 cpuset is empty.
            for file in ["cpuset.cpus", "cpuset.mems"] {
                own.write(file, &base.read(file)?)?;
            }
        }
        Ok(own)
    }

    pub(super) fn place(&self, controller: Controller) -> io::Result<&Place> {
        match self.places.iter().find(|(candidate, _)| *candidate == controller) {
            Some((_, place)) => place.as_ref().map_err(|cause| io::Error::other(cause.clone())),
            None => Err(io::Error::other("the sandbox is off")),
        }
    }

    /// Whether this controller has a v1 hierarchy to itself.
    pub(super) fn is_alone(&self, controller: Controller) -> bool {
        let places = || self.places.iter().filter_map(|(_, place)| place.as_ref().ok());
        self.place(controller)
            .is_ok_and(|own| !own.v2 && places().filter(|&place| place == own).count() == 1)
    }

    pub(crate) fn folders(&self) -> Vec<PathBuf> {
        self.made.clone()
    }

    pub(crate) fn remove(&self, time_limit: Duration) -> io::Result<()> {
        let started = std::time::Instant::now();
        let remove =
            |folder: &PathBuf| destroy(folder, time_limit.saturating_sub(started.elapsed()));
        self.made.iter().map(remove).fold(Ok(()), Result::and)
    }
}

fn prefix(identity: &str) -> String {
    format!("proofmill-{identity}-")
}
