//! One agent's use of the host.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::detect::detect;
use crate::error::Context;
use crate::host_state::HostState;
use crate::lock::lock;
use crate::plan::Plan;
use crate::setup::PreparedSandbox;
use crate::{Error, Gap, HostConfig, Mode, Protection, Sandbox, Spec, homes};

/// The most kinds of sandbox that stand ready at once.
const MAX_SPARES: usize = 64;
/// Making a spare slows a start that it overlaps. It waits for the start, but no longer than this.
const HEAD_START: Duration = Duration::from_millis(5);

type Spare = AbortOnDropHandle<io::Result<PreparedSandbox>>;

/// Makes the sandboxes of one agent. Clones share everything.
///
/// When the last clone, sandbox and process are dropped, it cleans up as [`close`](Self::close) does.
#[derive(Clone, Debug)]
pub struct Host(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    state: Arc<HostState>,
    gaps: Vec<Gap>,
    protections: Vec<Protection>,
    spares: Mutex<VecDeque<(Arc<Plan>, Spare)>>,
    mount_table: File,
}

impl Host {
    /// Clears what an earlier agent with this name and work folder left, and tries each protection.
    pub async fn open(config: HostConfig) -> Result<Self, Error> {
        spawn_blocking(move || {
            let mode = config.mode;
            let state = Arc::new(HostState::open(config)?);
            let (protections, gaps) = detect(&state)?;
            if mode == Mode::Required && !gaps.is_empty() {
                return Err(Error::Unprotected(gaps));
            }
            let mount_table = File::open("/proc/self/mountinfo").doing("open the mount table")?;
            let spares = Mutex::default();
            Ok(Self(Arc::new(Shared { state, gaps, protections, spares, mount_table })))
        })
        .await
        .doing("open the sandbox host")?
    }

    /// The mode it was opened in.
    pub fn mode(&self) -> Mode {
        self.0.state.config.mode
    }

    /// What [`Mode::Auto`] has to do without, for the caller to say once. Empty in the other modes.
    pub fn gaps(&self) -> &[Gap] {
        &self.0.gaps
    }

    /// Whether the kernel refuses a prover every GPU but its own, so that CUDA counts those from 0.
    pub fn hides_other_gpus(&self) -> bool {
        self.0.protections.contains(&Protection::Devices)
    }

    /// Where the lasting `HOME` of this name is, or will be once a sandbox asks for it.
    pub fn home(&self, name: &str) -> PathBuf {
        self.0.state.work_dir.home(name)
    }

    /// Names all the [homes](Self::home) that this agent will use, so that no agent prunes them.
    pub async fn keep_homes(&self, wanted: Vec<PathBuf>) -> Result<(), Error> {
        let state = self.0.state.clone();
        let kept = spawn_blocking(move || homes::keep(&state.work_dir, &wanted));
        Ok(kept.await.doing("keep the homes")??)
    }

    /// Removes the homes that no live agent has [kept](Self::keep_homes) for 30 days.
    ///
    /// The days count from the first call that finds a home unwanted. Nothing is removed while an
    /// agent that has not named its homes uses the work folder.
    pub async fn prune_homes(&self) -> Result<(), Error> {
        let state = self.0.state.clone();
        let pruned = spawn_blocking(move || homes::prune(&state.work_dir));
        Ok(pruned.await.doing("prune the homes")??)
    }

    /// Makes a sandbox, with every limit applied and read back.
    ///
    /// It also starts on a spare of the same kind, so that the next call need not wait. A call for
    /// each spec at start-up thus both finds faults early and speeds up the first task.
    pub async fn sandbox(&self, spec: &Spec) -> Result<Sandbox, Error> {
        let (host, spec) = (self.0.clone(), spec.clone());
        let plan = spawn_blocking(move || host.state.plan(&host.protections, &spec));
        let plan = plan.await.doing("plan a sandbox")??;
        let prepared = if let Some(spare) = self.take_spare(&plan)
            && let Ok(Ok(prepared)) = spare.await
            && prepared.is_alive()
        {
            prepared
        } else {
            // Whatever spoiled a spare may have passed. If not, this attempt reports it.
            let (state, plan) = (self.0.state.clone(), plan.clone());
            build(move || PreparedSandbox::build(&state, plan, None)).await?
        };
        let mut spares = lock(&self.0.spares);
        if spares.len() == MAX_SPARES {
            spares.pop_front();
        }
        let ((head_start, has_started), state) = (oneshot::channel(), self.0.state.clone());
        let kind = plan.clone();
        let spare = tokio::spawn(async move {
            _ = timeout(HEAD_START, has_started).await;
            build(move || {
                let used = state.cleaner.take(&plan);
                PreparedSandbox::build(&state, plan, used)
            })
            .await
        });
        spares.push_back((kind, AbortOnDropHandle::new(spare)));
        Ok(Sandbox::new(prepared, head_start))
    }

    /// Kills every process, and removes the cgroups and scratch folders. Logs and homes stay.
    pub async fn close(&self) -> Result<(), Error> {
        lock(&self.0.spares).clear();
        let state = self.0.state.clone();
        Ok(spawn_blocking(move || state.close()).await.doing("close the sandbox host")??)
    }

    pub(crate) fn config(&self) -> &HostConfig {
        &self.0.state.config
    }

    fn take_spare(&self, plan: &Plan) -> Option<Spare> {
        let mut spares = lock(&self.0.spares);
        // A spare holds a copy of the mount table, which the kernel flags when it changes.
        let mut table = [PollFd::new(self.0.mount_table.as_fd(), PollFlags::POLLPRI)];
        if poll(&mut table, PollTimeout::ZERO) != Ok(0) {
            spares.clear();
        }
        let index = spares.iter().position(|(made_for, _)| **made_for == *plan)?;
        spares.remove(index).map(|(_, spare)| spare)
    }
}

async fn build(
    make: impl FnOnce() -> io::Result<PreparedSandbox> + Send + 'static,
) -> io::Result<PreparedSandbox> {
    spawn_blocking(make).await.doing("make a sandbox")?
}
