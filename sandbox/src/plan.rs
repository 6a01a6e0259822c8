//! A spec, resolved against this host. Sandboxes made from equal plans are interchangeable.

use std::path::PathBuf;
use std::sync::Once;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use crate::cgroup::Allowance;
use crate::error::Context;
use crate::helper::privileges::{CAP_SYS_ADMIN, CAP_SYS_RESOURCE, has_capability};
use crate::helper::wire::{Isolation, Reach};
use crate::view::{self, Rule};
use crate::work_dir::{WorkDir, create_private};
use crate::{Error, HostConfig, Limits, Memlock, Mode, Protection, Spec, devices};

#[derive(Debug, PartialEq)]
pub(crate) struct Plan {
    pub(crate) allowance: Allowance,
    pub(crate) isolation: Isolation,
    /// What it sees of the host's files, unless that is everything.
    pub(crate) view: Option<Vec<Rule>>,
    pub(crate) home: Option<PathBuf>,
    pub(crate) folders: &'static [&'static str],
}

impl Plan {
    pub(crate) fn new(
        config: &HostConfig,
        work_dir: &WorkDir,
        memlock_warning: &Once,
        protections: &[Protection],
        spec: &Spec,
    ) -> Result<Self, Error> {
        check(spec)?;
        let has = |protection| protections.contains(&protection);
        let home = spec.home.as_ref().map(|name| work_dir.home(name));
        home.as_deref().map(create_private).transpose()?;

        let limits = &spec.limits;
        let allowance = Allowance {
            memory: has(Protection::Memory).then_some(limits.memory),
            cpus: has(Protection::Cpu).then_some(limits.cpus),
            max_processes: limits.max_processes.filter(|_| has(Protection::ProcessCount)),
            numa_nodes: Some(limits.numa_nodes.clone())
                .filter(|nodes| has(Protection::Placement) && !nodes.is_empty()),
            devices: has(Protection::Devices).then(|| devices::allowed(spec, &config.gpu_nodes)),
        };
        let own_network = has(Protection::Network) && !spec.network;
        let isolation = Isolation {
            own_user: (has(Protection::Files) || own_network) && !has_capability(CAP_SYS_ADMIN),
            own_network,
            reach: match config.mode {
                Mode::Off => Reach::Group,
                _ if has(Protection::Processes) => Reach::Namespace,
                _ => Reach::Descendants,
            },
            drop_privileges: has(Protection::Privileges),
            memlock: limits
                .memlock
                .map(|wanted| memlock(wanted, config.mode, memlock_warning))
                .transpose()?,
        };
        let view = has(Protection::Files).then(|| {
            let hidden = [&config.hidden[..], &work_dir.private()].concat();
            view::rules(spec, &hidden, home.as_deref())
        });
        Ok(Self { allowance, isolation, view: view.transpose()?, home, folders: spec.folders })
    }

    /// Whether a prover is confined enough that all it can do to a part shows afterwards.
    pub(crate) fn allows_reuse(&self) -> bool {
        let Isolation { reach, drop_privileges, .. } = self.isolation;
        self.view.is_some() && reach == Reach::Namespace && drop_privileges
    }

    /// A network that is made in a sandbox's own user namespace can serve no other.
    pub(crate) fn allows_network_reuse(&self) -> bool {
        self.allows_reuse() && self.isolation.own_network && !self.isolation.own_user
    }
}

fn check(spec: &Spec) -> Result<(), Error> {
    let Limits { memory, cpus, max_processes, .. } = spec.limits;
    let mut paths = spec.readable.iter().chain(&spec.writable).chain(&spec.gpu_nodes);
    let fault = if let Some(path) = paths.find(|path| !path.is_absolute()) {
        format!("{} is not an absolute path", path.display())
    } else if let Some(bytes) = memory.filter(|bytes| !(1 << 20..1 << 62).contains(bytes)) {
        format!("a memory limit of {bytes} bytes is not between 1 MiB and 4 EiB")
    } else if let Some(cpus) = cpus.filter(|cpus| !(0.01..=1e6).contains(cpus)) {
        format!("a limit of {cpus} CPUs is not between 0.01 and a million")
    } else if max_processes == Some(0) {
        "a limit of 0 processes lets nothing run".into()
    } else if spec.home.as_deref() == Some("") {
        "the name of the HOME folder is empty".into()
    } else {
        for path in &spec.writable {
            path.metadata().doing(format_args!("make {} writable", path.display()))?;
        }
        return Ok(());
    };
    Err(Error::Invalid(fault))
}

fn memlock(wanted: Memlock, mode: Mode, warning: &Once) -> Result<u64, Error> {
    let wanted = match wanted {
        Memlock::Bytes(bytes) => bytes,
        Memlock::Unlimited => RLIM_INFINITY,
    };
    let (_, most) = getrlimit(Resource::RLIMIT_MEMLOCK).doing("read the memlock limit")?;
    if wanted <= most || has_capability(CAP_SYS_RESOURCE) {
        return Ok(wanted);
    }
    let fault = format!(
        "cannot raise the memlock limit above the agent's own {most} bytes; \
         fix: set LimitMEMLOCK=infinity in its unit, or give it CAP_SYS_RESOURCE"
    );
    if mode == Mode::Required {
        return Err(Error::Invalid(fault));
    }
    warning.call_once(|| tracing::warn!("{fault}"));
    Ok(most)
}
