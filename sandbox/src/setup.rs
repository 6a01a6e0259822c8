//! Builds a sandbox up to the point where only the command is missing.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{getegid, geteuid};

use crate::cgroup::Group;
use crate::error::Context;
use crate::helper::wire::{self, InitConfig, Mounts, Sockets};
use crate::host_state::HostState;
use crate::output::PIPE_BYTES;
use crate::plan::Plan;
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
    folder: PathBuf,
}

impl Drop for Resources {
    fn drop(&mut self) {
        self.state.discard(std::mem::take(&mut self.group), std::mem::take(&mut self.folder));
    }
}

impl PreparedSandbox {
    pub(crate) fn build(state: &Arc<HostState>, plan: &Plan) -> io::Result<Self> {
        let _open = state.keep_open()?;
        let parent = state.work_dir.scratch();
        let folder = tempfile::Builder::new().prefix("box-").rand_bytes(10).tempdir_in(&parent);
        let folder = folder.doing("make a scratch folder")?.keep();
        let mut resources = Resources {
            state: state.clone(),
            group: Group::default(),
            scratch: folder.join("files"),
            home: plan.home.clone().unwrap_or_else(|| folder.join("home")),
            folder,
        };
        let mounts = resources.make_folders(plan)?;
        let name = resources.folder.file_name().unwrap_or_default();
        resources.group.create(&state.cgroups, name, &plan.allowance)?;

        let config = InitConfig {
            isolation: plan.isolation,
            owner: (geteuid().as_raw(), getegid().as_raw()),
            mounts,
            cgroups: resources.group.places(),
            kill_timeout: state.config.kill_timeout,
        };
        let sockets = connect(state, &config)?;
        Ok(Self { sockets, resources: Arc::new(resources) })
    }

    /// A waiting sandbox says nothing, so anything to read means that it was killed.
    pub(crate) fn is_alive(&self) -> bool {
        let mut launch = [PollFd::new(self.sockets.launch.as_fd(), PollFlags::POLLIN)];
        poll(&mut launch, PollTimeout::ZERO) == Ok(0)
    }
}

impl Resources {
    /// Makes the sandbox's own folders, and works out the mounts that show them.
    fn make_folders(&self, plan: &Plan) -> io::Result<Option<Mounts>> {
        let own = [Some(&self.scratch), plan.home.is_none().then_some(&self.home)];
        own.into_iter().flatten().try_for_each(|folder| create_private(folder))?;
        plan.folders.iter().try_for_each(|name| create_private(&self.scratch.join(name)))?;
        let Some(mut rules) = plan.view.clone() else { return Ok(None) };
        rules.extend(own.into_iter().flatten().map(|path| Rule::new(path, Access::Writable)));
        let temp = self.folder.join("tmp");
        create_private(&temp)?;
        Ok(Some(Mounts { steps: layout(rules), temp }))
    }
}

/// Has an init started, and waits until its child is confined.
fn connect(state: &HostState, config: &InitConfig) -> io::Result<Sockets> {
    let (mut ours, theirs) = Sockets::pair()?;
    // A user's pipes have a quota. With the default size, a flood is merely slower.
    _ = fcntl(&ours.output, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32));

    let request = wire::encode(config).doing("describe the sandbox")?;
    state.launcher.start_init(&config.isolation, theirs)?;
    let sent = ours.control.write_all(&request);
    // If the init did not start, the answer says why, and a failed write does not.
    let ready: Result<(), String> =
        wire::receive(&ours.launch).doing("hear from the new sandbox")?;
    ready.map_err(io::Error::other)?;
    sent.doing("instruct the sandbox's init")?;
    Ok(ours)
}
