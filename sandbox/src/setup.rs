//! Builds a sandbox up to the point where only the command is missing.

use std::io::{self, Write};
use std::mem::take;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{getegid, geteuid};

use crate::cgroup::Group;
use crate::error::Context;
use crate::helper::wire::{self, InitConfig, Mounts, Sockets};
use crate::host_state::HostState;
use crate::output::PIPE_BYTES;
use crate::parts::Parts;
use crate::plan::Plan;
use crate::skeleton::Skeleton;
use crate::view::{Access, Rule, layout};
use crate::work_dir::create_private;

/// A sandbox whose first process is confined and waits for a command.
#[derive(Debug)]
pub(crate) struct PreparedSandbox {
    // Closing these ends the process, so they go first.
    pub(crate) sockets: Sockets,
    pub(crate) resources: Arc<Resources>,
}

/// What a sandbox takes up on the host. It is cleared away when dropped.
#[derive(Debug)]
pub(crate) struct Resources {
    pub(crate) state: Arc<HostState>,
    pub(crate) group: Group,
    pub(crate) scratch: PathBuf,
    pub(crate) home: PathBuf,
    /// Set once no process, here or in another sandbox, can reach the sandbox's folders.
    pub(crate) released: AtomicBool,
    plan: Arc<Plan>,
    parts: Parts,
}

impl Drop for Resources {
    fn drop(&mut self) {
        if !self.state.is_closed() {
            let reuse_for = self.released.get_mut().then(|| self.plan.clone());
            self.state.cleaner.discard(take(&mut self.group), take(&mut self.parts), reuse_for);
        }
    }
}

impl PreparedSandbox {
    /// `used` are the parts of an earlier sandbox with an equal plan.
    pub(crate) fn build(
        state: &Arc<HostState>,
        plan: Arc<Plan>,
        used: Option<Parts>,
    ) -> io::Result<Self> {
        let _open = state.keep_open()?;
        let is_new = used.is_none();
        let parts = used.map_or_else(|| Parts::create(&state.work_dir.scratch()), Ok)?;
        let mut resources = Resources {
            state: state.clone(),
            group: Group::default(),
            scratch: parts.folder.join("files"),
            home: plan.home.clone().unwrap_or_else(|| parts.folder.join("home")),
            released: AtomicBool::new(false),
            plan: plan.clone(),
            parts,
        };
        if is_new {
            resources.make_folders()?;
        }
        if plan.allows_network_reuse() {
            resources.parts.ensure_clean_network()?;
        }
        let name = resources.parts.folder.file_name().unwrap_or_default();
        resources.group.create(&state.cgroups, name, &plan.allowance)?;

        let config = InitConfig {
            isolation: plan.isolation,
            owner: (geteuid().as_raw(), getegid().as_raw()),
            mounts: resources.mounts(),
            cgroups: resources.group.places(),
            kill_timeout: state.config.kill_timeout,
        };
        let sockets = connect(state, &config, resources.parts.network.as_ref().map(AsFd::as_fd))?;
        if is_new && plan.allows_reuse() {
            resources.parts.skeleton = Some(Skeleton::record(&resources.parts.folder)?);
        }
        Ok(Self { sockets, resources: Arc::new(resources) })
    }

    /// A waiting sandbox says nothing, so anything to read means that it was killed.
    pub(crate) fn is_alive(&self) -> bool {
        let mut launch = [PollFd::new(self.sockets.launch.as_fd(), PollFlags::POLLIN)];
        poll(&mut launch, PollTimeout::ZERO) == Ok(0)
    }
}

impl Resources {
    /// The scratch folder, and `HOME` if it is temporary.
    fn own_folders(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.scratch].into_iter().chain(self.plan.home.is_none().then_some(&self.home))
    }

    fn temp(&self) -> PathBuf {
        self.parts.folder.join("tmp")
    }

    fn make_folders(&self) -> io::Result<()> {
        self.own_folders().try_for_each(|folder| create_private(folder))?;
        self.plan.folders.iter().try_for_each(|name| create_private(&self.scratch.join(name)))?;
        if self.plan.view.is_some() { create_private(&self.temp()) } else { Ok(()) }
    }

    fn mounts(&self) -> Option<Mounts> {
        let mut rules = self.plan.view.clone()?;
        rules.extend(self.own_folders().map(|path| Rule::new(path, Access::Writable)));
        let own = self.own_folders().cloned().collect();
        Some(Mounts { steps: layout(rules), temp: self.temp(), own })
    }
}

/// Has an init started, and waits until its child is confined.
fn connect(
    state: &HostState,
    config: &InitConfig,
    network: Option<BorrowedFd>,
) -> io::Result<Sockets> {
    let (mut ours, theirs) = Sockets::pair()?;
    // A user's pipes have a quota. With the default size, a flood is merely slower.
    _ = fcntl(&ours.output, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32));

    let request = wire::encode(config).doing("describe the sandbox")?;
    state.launcher.start_init(&config.isolation, theirs, network)?;
    let sent = ours.control.write_all(&request);
    // If the init did not start, the answer says why, and a failed write does not.
    let ready: Result<(), String> =
        wire::receive(&ours.launch).doing("hear from the new sandbox")?;
    ready.map_err(io::Error::other)?;
    sent.doing("instruct the sandbox's init")?;
    Ok(ours)
}
