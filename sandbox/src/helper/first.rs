//! A sandbox's first process: it gives up what a prover may not have, waits, and executes.

use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::{env, fs, io, process};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};

use super::wire::{self, Isolation, NotStarted, Reach, Sockets};
use super::{privileges, sys};
use crate::Command;
use crate::error::Context;
use crate::worker::CHANNEL;

/// Returns only if there will be no prover.
pub(super) fn become_prover(sockets: Sockets, isolation: &Isolation) -> io::Result<()> {
    let confined = confine(&sockets, isolation);
    wire::answer(&sockets.launch, confined.as_ref().copied())?;
    confined?;

    let command: Command = wire::receive(&sockets.launch)?;
    if command.channel {
        fcntl(&sockets.channel, FcntlArg::F_SETFD(FdFlag::empty()))?;
    }
    let explain = |error: io::Error, kind: fn(i32) -> NotStarted| {
        error.raw_os_error().map_or_else(|| NotStarted::Other(error.to_string()), kind)
    };
    let failure = match command.cwd.map_or(Ok(()), env::set_current_dir) {
        Err(error) => explain(error, NotStarted::Folder),
        Ok(()) => {
            let mut prover = process::Command::new(command.program);
            let error = prover.args(command.args).env_clear().envs(command.env).exec();
            explain(error, NotStarted::Exec)
        }
    };
    wire::send(&sockets.launch, &failure)
}

fn confine(sockets: &Sockets, isolation: &Isolation) -> io::Result<()> {
    // The launcher holds only 0, 1 and 2, and the channel is the first descriptor that it is sent.
    if sockets.channel.as_raw_fd() != CHANNEL {
        return Err(io::Error::other("the launcher holds a stray descriptor"));
    }
    prctl::set_name(c"pm-ready")?;
    setsid().doing("start a session")?;
    dup2_stdout(&sockets.output).and(dup2_stderr(&sockets.output)).doing("redirect the output")?;
    if isolation.reach == Reach::Namespace {
        // If the whole host runs out of memory, the kernel should pick a prover and not the agent.
        fs::write("/proc/self/oom_score_adj", "1000").doing("raise the OOM score")?;
    }
    if isolation.drop_privileges {
        privileges::give_up()?;
    }
    prctl::set_pdeathsig(Signal::SIGKILL).doing("tie the prover to its init")?;
    sys::reset_signal_actions();
    SigSet::empty().thread_set_mask().doing("unblock signals")
}
