//! The v1 cgroups that only hold a setting and count nothing. Equal settings share one.

use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::placement::Placement;
use super::{Controller, Place, destroy, limits};
use crate::devices::Device;
use crate::lock::lock;

#[derive(Debug, PartialEq)]
pub(super) enum Setting {
    Placement(Placement),
    Devices(Vec<Device>),
}

impl Setting {
    pub(super) fn controller(&self) -> Controller {
        match self {
            Self::Placement(_) => Controller::Cpuset,
            Self::Devices(_) => Controller::Devices,
        }
    }

    pub(super) fn apply(&self, place: &Place) -> io::Result<()> {
        match self {
            Self::Placement(placement) => placement.apply(place),
            Self::Devices(allowed) => limits::devices(place, allowed),
        }
    }

    fn read_back(&self, place: &Place) -> io::Result<Vec<String>> {
        let files: &[&str] = match self {
            Self::Placement(_) => &Placement::files(place),
            Self::Devices(_) => &["devices.list"],
        };
        files.iter().map(|file| place.read(file)).collect()
    }
}

/// Removed when the last sandbox lets go of it.
#[derive(Debug)]
pub(super) struct SharedCgroup {
    pub(super) place: Place,
    setting: Setting,
    as_made: Vec<String>,
}

impl Drop for SharedCgroup {
    fn drop(&mut self) {
        if let Err(error) = destroy(&self.place.folder, Duration::ZERO) {
            tracing::warn!(%error, "a cgroup stays until the agent ends");
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct SharedCgroups(Mutex<Vec<Weak<SharedCgroup>>>);

impl SharedCgroups {
    /// A cgroup below `above` that holds the setting at this moment.
    pub(super) fn get(&self, above: &Place, setting: Setting) -> io::Result<Arc<SharedCgroup>> {
        let mut known = lock(&self.0);
        known.retain(|cgroup| cgroup.strong_count() > 0);
        let still_holds = |cgroup: &Arc<SharedCgroup>| {
            cgroup.setting == setting
                && setting.read_back(&cgroup.place).is_ok_and(|now| now == cgroup.as_made)
        };
        if let Some(cgroup) = known.iter().rev().filter_map(Weak::upgrade).find(still_holds) {
            return Ok(cgroup);
        }
        let place = above.create(format!("shared-{:016x}", fastrand::u64(..)))?;
        let mut cgroup = SharedCgroup { place, setting, as_made: Vec::new() };
        cgroup.setting.apply(&cgroup.place)?;
        cgroup.as_made = cgroup.setting.read_back(&cgroup.place)?;
        let cgroup = Arc::new(cgroup);
        known.push(Arc::downgrade(&cgroup));
        Ok(cgroup)
    }
}
