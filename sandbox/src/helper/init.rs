//! The init's set-up of a sandbox, step by step.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::Pid;

use super::wire::{self, InitConfig, Report, Sockets};
use super::{finish, first, mounts, reaper, sys};
use crate::error::Context;

/// The ways into a sandbox's cgroups that avoid `cgroup.procs`, which takes about 10 ms.
#[derive(Default)]
struct CgroupFiles {
    /// The v2 folder, for `clone3`.
    folder: Option<File>,
    /// Files to which a single-threaded process writes 0.
    files: Vec<File>,
}

/// The init's life. It makes a network namespace only if it needs one and is given none.
pub(super) fn run(sockets: Sockets, network: Option<OwnedFd>) -> io::Result<()> {
    let started = wire::receive(&sockets.control).and_then(|config: InitConfig| {
        let cgroup_files = prepare(&config, network)?;
        Ok((fork_into(cgroup_files)?, config))
    });
    match started {
        Err(error) => wire::answer(&sockets.launch, Err(&error)),
        Ok((None, config)) => finish(|| first::become_prover(sockets, &config.isolation)),
        Ok((Some(first), config)) => {
            let Sockets { control, channel, launch, output } = sockets;
            drop((channel, launch, output));
            // Keeps the prover, which has the same user, from tracing this process.
            prctl::set_dumpable(false)?;
            reaper::watch(first, &config, &control)?;
            if config.mounts.as_ref().is_some_and(mounts::are_released) {
                wire::send(&control, &Report::Released)?;
            }
            Ok(())
        }
    }
}

fn prepare(config: &InitConfig, network: Option<OwnedFd>) -> io::Result<CgroupFiles> {
    prctl::set_name(c"pm-init")?;
    // The agent must see the launcher's socket close if the launcher dies.
    nix::unistd::dup2_stdin(File::open("/dev/null").doing("open /dev/null")?)?;
    // SAFETY: the default action runs no handler. It lets this process wait for its children.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    prctl::set_child_subreaper(true).doing("adopt orphans")?;

    if config.isolation.own_user {
        let (user, group) = config.owner;
        fs::write("/proc/self/setgroups", "deny")
            .and_then(|()| fs::write("/proc/self/uid_map", format!("{user} {user} 1")))
            .and_then(|()| fs::write("/proc/self/gid_map", format!("{group} {group} 1")))
            .doing("set up a user namespace")?;
    }
    if let Some(bytes) = config.isolation.memlock {
        setrlimit(Resource::RLIMIT_MEMLOCK, bytes, bytes).doing("set the memlock limit")?;
    }
    // Opened now, because the cgroup file system is about to become read-only.
    let mut cgroup_files = CgroupFiles::default();
    for place in &config.cgroups {
        let opening = format!("open the cgroup {}", place.folder.display());
        if place.v2 {
            cgroup_files.folder = Some(File::open(&place.folder).doing(opening)?);
        } else {
            let tasks = File::options().write(true).open(place.folder.join("tasks"));
            cgroup_files.files.push(tasks.doing(opening)?);
        }
    }
    if let Some(network) = network {
        setns(network, CloneFlags::CLONE_NEWNET).doing("enter a network namespace")?;
    } else if config.isolation.own_network {
        enter_new_network()?;
    }
    if let Some(plan) = &config.mounts {
        let flags = CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWIPC;
        unshare(flags).doing("make mount and IPC namespaces")?;
        mounts::apply(plan)?;
    }
    Ok(cgroup_files)
}

/// Moves this thread to a network that has only a loopback.
pub(crate) fn enter_new_network() -> io::Result<()> {
    unshare(CloneFlags::CLONE_NEWNET).doing("make a network namespace")?;
    sys::raise_loopback().doing("bring up loopback")
}

/// Forks the first process into the cgroups. The init stays outside, beyond the reach of limits.
fn fork_into(CgroupFiles { folder, mut files }: CgroupFiles) -> io::Result<Option<Pid>> {
    let forked = match &folder {
        None => sys::fork(0),
        Some(folder) => match sys::fork_into_cgroup(folder) {
            // Container runtimes hide clone3.
            Err(nix::Error::ENOSYS) => {
                let flags = nix::fcntl::OFlag::O_WRONLY | nix::fcntl::OFlag::O_CLOEXEC;
                nix::fcntl::openat(folder, "cgroup.procs", flags, nix::sys::stat::Mode::empty())
                    .map(|procs| files.push(procs.into()))
                    .and_then(|()| sys::fork(0))
            }
            forked => forked,
        },
    };
    let forked = forked.doing("fork the sandbox's first process")?;
    if forked.is_none() {
        files.iter().try_for_each(|mut file| file.write_all(b"0")).doing("join a cgroup")?;
    }
    Ok(forked)
}
